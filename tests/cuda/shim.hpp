// Enough of CUDA to run a .cu file on the CPU. Each thread of a block is a real thread, with a real barrier.
// Blocks run one after another, so a static variable is the block's shared memory.

#include <atomic>
#include <cmath>
#include <condition_variable>
#include <mutex>
#include <string>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__ static  // or the loader would merge the shared memory of two libraries
#define __shared__ static
#define __launch_bounds__(threads)
#define __sincosf shim::sine_and_cosine

struct alignas(8) float2 {
    float x, y;
};

static thread_local struct {
    unsigned x;
} threadIdx, blockIdx;

namespace shim {

// std::barrier spins, which is slow with far more threads than cores.
class Barrier {
public:
    explicit Barrier(unsigned threads) : threads_(threads) {}

    void arrive_and_wait() {
        std::unique_lock lock(mutex_);
        const unsigned long round = arrivals_++ / threads_;
        if (arrivals_ % threads_ == 0) {
            lock.unlock();
            passed_.notify_all();
        } else {
            passed_.wait(lock, [&] { return arrivals_ / threads_ > round; });
        }
    }

private:
    const unsigned threads_;
    unsigned long arrivals_ = 0;
    std::mutex mutex_;
    std::condition_variable passed_;
};

static Barrier* barrier;

// The hardware promises its accuracy only within half a turn.
static void sine_and_cosine(float angle, float* sine, float* cosine) {
    if (std::fabs(angle) > 3.1416f) angle = NAN;
    *sine = std::sin(angle);
    *cosine = std::cos(angle);
}

template <class T>
constexpr char type_code() {
    if (std::is_same_v<T, const float2*> || std::is_same_v<T, float2*>) return 'P';
    if (std::is_same_v<T, const int*>) return 'I';
    if (std::is_same_v<T, const float*>) return 'F';
    if (std::is_same_v<T, long long>) return 'q';
    return std::is_same_v<T, int> ? 'i' : '?';
}

template <class... Parameters>
std::string signature(void (*)(Parameters...)) {
    return {type_code<Parameters>()...};
}

// As for cuLaunchKernel, `arguments` points to each argument's bytes.
template <class... Parameters>
void launch(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, void** arguments) {
    Barrier block_barrier(threads);
    barrier = &block_barrier;
    auto call = [&]<std::size_t... I>(std::index_sequence<I...>) { kernel(*static_cast<Parameters*>(arguments[I])...); };
    std::vector<std::thread> team;
    for (unsigned thread = 0; thread < threads; ++thread) {
        team.emplace_back([&, thread] {
            threadIdx.x = thread;
            for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
                call(std::index_sequence_for<Parameters...>{});
                block_barrier.arrive_and_wait();
            }
        });
    }
    for (std::thread& thread : team) thread.join();
}

}  // namespace shim

static inline void __syncthreads() { shim::barrier->arrive_and_wait(); }

static inline float atomicAdd(float* sum, float value) { return std::atomic_ref<float>(*sum).fetch_add(value); }

#define SHIM_EXPORT(kernel)                                                               \
    extern "C" const char* kernel##_signature() {                                         \
        static const std::string codes = shim::signature(kernel);                         \
        return codes.c_str();                                                             \
    }                                                                                     \
    extern "C" void kernel##_launch(unsigned blocks, unsigned threads, void** arguments) { \
        shim::launch(kernel, blocks, threads, arguments);                                 \
    }
