// Uninitialised floats that start on a cache line.
#pragma once

#include <memory>
#include <new>

#include "kernels.hpp"

namespace nfsense {

class Buffer {
  public:
    explicit Buffer(Index floats = 0)
        : data_(static_cast<float*>(::operator new(floats * sizeof(float), kAlignment))) {}
    float* data() const { return data_.get(); }

  private:
    static constexpr std::align_val_t kAlignment{64};
    struct Free {
        void operator()(float* data) const { ::operator delete(data, kAlignment); }
    };
    std::unique_ptr<float, Free> data_;
};

}  // namespace nfsense
