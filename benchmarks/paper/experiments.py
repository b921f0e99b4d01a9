"""Each experiment gives its figure and the rows of its table."""

import functools
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from scipy import fft, ndimage

from benchmarks.paper.figures import Panel, panels
from benchmarks.paper.study import Study, slice_study, volume_study
from nfsense_core import Maps
from nfsense_core.maps.masks import grown
from nfsense_core.sense import Iterate, Reconstruction
from nfsense_core.solve.kspace_filter import apply_filter, hull_filter
from nfsense_core.solve.ssim import Similarity
from nfsense_core.solve.stopping import MOST_ITERATIONS, corner

Result = tuple[Figure, list[dict[str, object]]]

PAPER_COUNTS_2D = {2: 7, 3: 13, 4: 16, 5: 26, 6: 46}
PAPER_COUNTS_3D = {3: 47, 4: 37, 5: 46, 6: 50, 7: 56}
ERROR = (0.0, 0.2)  # the grey scale of a difference, where that of an image ends at 1.1
GAUSSIAN_VOXELS, MASK_DILATION_M, FILTER_DILATION_CELLS = 3.0, 0.008, 15.0


@functools.cache
def proposed(study: Study, acceleration: int) -> Reconstruction:
    return study.scan(acceleration).solved(study.maps())


def varied(study: Study, acceleration: int, maps: Maps, **options: object) -> np.ndarray:
    """The image from other maps or options, after as many iterations as the proposed one."""
    usual = proposed(study, acceleration)
    if not options and all(getattr(maps, name) is value for name, value in vars(study.maps()).items()):
        return usual.image
    return study.scan(acceleration).stepped(maps, usual.iterations, **options).image


def image_and_error(study: Study, title: str, image: np.ndarray) -> list[Panel]:
    magnitude = study.magnitude(image)
    return [Panel(title, magnitude), Panel(f"NRMSE {study.nrmse(image):.3f}", abs(magnitude - study.truth), ERROR)]


def columns(each: list[list[Panel]]) -> Figure:
    return panels([list(row) for row in zip(*each, strict=True)])


def spirals(study: Study, paper_counts: dict[int, int]) -> Result:
    shown, table = [], []
    for acceleration, count in paper_counts.items():
        result = proposed(study, acceleration)
        shown.append(image_and_error(study, f"R = {acceleration}, {result.iterations} iterations", result.image))
        if study.grid.shape[0] > 1:
            cut = study.magnitude(result.image)[:, study.grid.shape[1] // 2]
            shown[-1].append(Panel("Coronal cut, stretched", cut, aspect=study.grid.shape[2] / len(cut)))
        row = {"R": acceleration, "Paper's count": count, "auto": result.iterations}
        table.append(row | {"NRMSE": study.nrmse(result.image)})
    return columns(shown), table


def spirals_2d() -> Result:
    return spirals(slice_study(), PAPER_COUNTS_2D)


def spirals_3d() -> Result:
    return spirals(volume_study(), PAPER_COUNTS_3D)


def field_order() -> Result:
    shown, table = [], []
    for name, study in (("2D", slice_study()), ("3D", volume_study())):
        scan, third = study.scan(4), proposed(study, 4)
        first = replace(scan, terms=scan.terms[..., :4]).stepped(study.maps(), third.iterations)
        shown += [
            image_and_error(study, f"{name}, {n} order", r.image) for n, r in (("third", third), ("first", first))
        ]
        table.append({"R = 4": name, "Third order": study.nrmse(third.image), "First order": study.nrmse(first.image)})
    return columns(shown), table


def convergence() -> Result:
    figure, table = Figure((9, 4.8), layout="constrained"), []
    curves, strip = figure.subfigures(2, height_ratios=(3, 2))
    l_curve, similarity, error = curves.subplots(1, 3)
    for name, study, acceleration in [*(("2D", slice_study(), r) for r in (3, 5, 6)), ("3D", volume_study(), 5)]:
        (misfits, norms, scores, errors), images = _course(study, acceleration)
        label, counts = f"{name}, R = {acceleration}", np.arange(1, len(errors) + 1)
        stops = {
            "Peak SSIM": scores.argmax() + 1,
            "L-curve": corner(misfits, norms) or len(errors),
            "Best": errors.argmin() + 1,
        }
        for axes, x, y in (
            (l_curve, misfits, norms / norms[-1]),
            (similarity, counts, scores),
            (error, counts, errors),
        ):
            (line,) = axes.semilogx(x, y, label=label, linewidth=1.2)
            axes.plot(x[stops["L-curve"] - 1], y[stops["L-curve"] - 1], "x", color=line.get_color())
        automatic = proposed(study, acceleration)
        error.plot(automatic.iterations, reached := study.nrmse(automatic.image), "o", color=line.get_color())
        row = {key: f"{n} ({errors[n - 1]:.3f})" for key, n in stops.items()}
        row["auto"] = f"{automatic.iterations} ({reached:.3f})"
        table.append({"Count (NRMSE)": label} | row)
        if (name, acceleration) == ("2D", 3):
            for axes, (count, image) in zip(strip.subplots(1, len(images)), images.items(), strict=True):
                axes.imshow(study.magnitude(image)[0], "gray", vmin=0, vmax=1.1)
                axes.set_title(f"R = 3, {count} iterations", fontsize=8)
                axes.set_axis_off()
    l_curve.set(xlabel="Relative residual", ylabel="Relative solution norm", xlim=(0.009, 0.05), ylim=(0.85, 1.01))
    similarity.set(xlabel="Iterations", ylabel="SSIM")
    error.set(xlabel="Iterations", ylabel="NRMSE", yscale="log")
    for axis, ticks in ((l_curve.xaxis, (0.01, 0.02, 0.04)), (error.yaxis, (0.03, 0.1, 0.3))):
        axis.set_ticks(ticks, [str(tick) for tick in ticks])
        axis.set_minor_formatter("")
    similarity.legend(fontsize=8)
    return figure, table


def _course(study: Study, acceleration: int) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """The residual, norm, SSIM and NRMSE of each iteration of plain CG, and a few of the images."""
    maps, scan, rows, images = study.maps(), study.scan(acceleration), [], {}
    similarity, passed = Similarity(study.spin_warp, maps.mask), hull_filter(scan.terms, study.grid)

    def record(iterate: Iterate) -> None:
        unfiltered = iterate.image()  # the sensitivities have unit norm, so this is CG's own solution
        image = apply_filter(unfiltered, passed)
        rows.append((iterate.residual, np.linalg.norm(unfiltered), similarity(image), study.nrmse(image)))
        if iterate.iteration in (3, 10, 50, 100, MOST_ITERATIONS):
            images[iterate.iteration] = image

    scan.solved(maps, iterations=MOST_ITERATIONS, kspace_filter=False, callback=record)
    return np.transpose(rows), images


def sensitivities() -> Result:
    study, rows, table = slice_study(), [], []
    for name, maps in (("Smoothed", study.maps()), ("Not smoothed", study.maps(sensitivity_smoothing=0))):
        image, coil = varied(study, 4, maps), np.where(maps.mask, maps.sensitivities[0], 0)
        shown = [Panel(f"{name}: coil 1", abs(coil), (0, 0.8)), Panel("Its phase", np.angle(coil), (-np.pi, np.pi))]
        rows.append([*shown, *image_and_error(study, "Image", image), Panel("Phase", _phase(study, image), (-1, 1))])
        table.append({"Sensitivities": name, "NRMSE": study.nrmse(image)})
    return panels(rows), table


def b0_maps() -> Result:
    study, shown, table = slice_study(), [], []
    maps, raw = study.maps(), study.maps(b0_smoothing=0)
    variants = {
        "Edge-preserving": maps.b0_hz,
        "Raw": raw.b0_hz,
        "Gaussian": ndimage.gaussian_filter(raw.b0_hz, (0, GAUSSIAN_VOXELS, GAUSSIAN_VOXELS)),
        "Masked": raw.b0_hz * raw.trusted,
    }
    # The image's phase holds that of the sensitivities' reference, so it is compared with the true field's image.
    ideal = varied(study, 3, replace(maps, b0_hz=study.b0_hz))
    for name, b0_hz in variants.items():
        image = varied(study, 3, replace(maps, b0_hz=b0_hz))
        phase = np.angle(image * ideal.conj()) * study.inside
        spread = float(np.sqrt(np.average(phase**2, weights=study.truth**2)))
        field = Panel(name, np.where(maps.mask, b0_hz, -50), (-50, 120))
        shown.append([field, *image_and_error(study, "Image", image), Panel("Phase error, ±1 rad", phase, (-1, 1))])
        table.append({"B0 map": name, "NRMSE": study.nrmse(image), "Phase error, rad": spread})
    return columns(shown), [*table, {"B0 map": "True", "NRMSE": study.nrmse(ideal), "Phase error, rad": 0.0}]


def masks() -> Result:
    study, shown, table = slice_study(), [], []
    maps = study.maps()
    variants = {
        "Proposed": maps.mask,
        "Shrunk to the trusted mask": maps.trusted,
        "Shrunk into the scalp": grown(maps.mask, maps.grid, -MASK_DILATION_M),
        "Dilated": grown(maps.mask, maps.grid, MASK_DILATION_M),
        "Full": np.ones_like(maps.mask),
    }
    for name, mask in variants.items():
        image = varied(study, 5, replace(maps, mask=mask))
        shown.append([Panel(name, 1.0 * mask, (0, 1.5)), *image_and_error(study, "Image", image)])
        table.append({"Mask": name, "Voxels": int(mask.sum()), "NRMSE": study.nrmse(image)})
    return columns(shown), table


def kspace_filters() -> Result:
    study, shown, table = slice_study(), [], []
    terms, unfiltered = study.scan(4).terms, varied(study, 4, study.maps(), kspace_filter=False)
    hull, dilated = hull_filter(terms, study.grid), hull_filter(terms, study.grid, FILTER_DILATION_CELLS)
    spectrum = np.log10(abs(fft.fftn(unfiltered)) / abs(fft.fftn(unfiltered)).max())
    for name, passed in (("Proposed", hull), ("Dilated", dilated), ("Off", np.ones_like(hull))):
        image = apply_filter(unfiltered, passed)
        kept = Panel(f"{name}: log spectrum", fft.fftshift(np.where(passed, spectrum, -9)), (-5, -1))
        added = Panel("What it adds, 0 to 0.03", study.magnitude(image - apply_filter(unfiltered, hull)), (0, 0.03))
        shown.append([kept, Panel(f"NRMSE {study.nrmse(image):.4f}", study.magnitude(image)), added])
        table.append({"Filter": name, "Share of k-space": float(passed.mean()), "NRMSE": study.nrmse(image)})
    return columns(shown), table


def _phase(study: Study, image: np.ndarray) -> np.ndarray:
    """About its mean, inside the head."""
    return np.angle(image * image.sum().conj()) * study.inside


EXPERIMENTS = {
    function.__name__.replace("_", "-"): function
    for function in (spirals_2d, spirals_3d, field_order, convergence, sensitivities, b0_maps, masks, kspace_filters)
}
