// Uninitialised floats that start on a cache line.
#pragma once

#include <cstdlib>
#include <memory>
#include <new>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "kernels.hpp"

namespace nfsense {

class Buffer {
  public:
    explicit Buffer(Index floats = 0) {
        const std::size_t bytes = floats * sizeof(float);
        const std::size_t alignment = bytes < 2 * kHugePage ? kCacheLine : kHugePage;
        void* memory = nullptr;
        if (bytes && posix_memalign(&memory, alignment, bytes)) throw std::bad_alloc();
        data_.reset(static_cast<float*>(memory));
#ifdef MADV_HUGEPAGE
        // Small pages would take longer to fault in than a table takes to compute.
        if (alignment == kHugePage) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
    }
    float* data() const { return data_.get(); }

  private:
    static constexpr std::size_t kCacheLine = 64, kHugePage = 1 << 21;
    struct Free {
        void operator()(float* data) const { std::free(data); }
    };
    std::unique_ptr<float, Free> data_;
};

}  // namespace nfsense
