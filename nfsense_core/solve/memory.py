"""What solving one image takes at its peak, beside the engine's tables. The counts are fitted to measured peaks."""

import math

from nfsense_core.errors import InputError
from nfsense_core.grid import Grid
from nfsense_core.resources import GIGABYTE, Resources

# In bytes: for each, and for each coil of each. Planning keeps several copies of the paper's K and R in float64.
_GRID_VOXEL, _GRID_VOXEL_A_COIL = 30, 8
_MASKED_VOXEL, _MASKED_VOXEL_A_COIL = 670, 30
_SAMPLE, _SAMPLE_A_COIL = 1250, 44
_RESAMPLED_VOXEL = 250  # of one plane
_BUDGETS = 2  # one for tables and one for data; by default the two are the whole machine


def working_bytes(grid: Grid, masked_voxels: int, coils: int, samples: int) -> int:
    voxels = math.prod(grid.shape)
    maps = voxels * (_GRID_VOXEL + _GRID_VOXEL_A_COIL * coils)
    making_maps = 2 * maps + voxels // grid.shape[0] * _RESAMPLED_VOXEL
    solving = maps + masked_voxels * (_MASKED_VOXEL + _MASKED_VOXEL_A_COIL * coils)
    return max(making_maps, solving) + samples * (_SAMPLE + _SAMPLE_A_COIL * coils)


def check_room(grid: Grid, masked_voxels: int, coils: int, samples: int, resources: Resources) -> None:
    """With no masked voxels, it checks the least that the image can take, before its maps are made."""
    needed = working_bytes(grid, masked_voxels, coils, samples)
    if needed > _BUDGETS * resources.memory_bytes:
        raise InputError(
            f"An image of {' x '.join(map(str, grid.shape[::-1]))} voxels, {coils} channels and {samples} samples "
            f"needs {'about' if masked_voxels else 'at least'} {needed / GIGABYTE:.3g} GB, and memory_gb allows "
            f"{_BUDGETS} x {resources.memory_bytes / GIGABYTE:.3g} GB. If the machine has the memory, set "
            f"memory_gb={needed / _BUDGETS / GIGABYTE * 1.05:.2g} or more. Else set virtual_coils or a smaller matrix.",
            setting="memory_gb",
        )


def left_for_tables(needed_bytes: int, resources: Resources) -> Resources:
    """A large image leaves the engine less than its whole budget."""
    budget = resources.memory_bytes
    return Resources(resources.threads, max(budget // 8, min(budget, _BUDGETS * budget - needed_bytes)))
