// Enough of CUDA to run a .cu file on the CPU. Each thread of a block is a fibre, which runs until its next barrier.
// Their order turns round at every barrier, so a missing one shows. Blocks run one after another, so a static variable
// is the block's shared memory.

#include <ucontext.h>

#include <cmath>
#include <functional>
#include <memory>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__ static  // or the loader would merge the shared memory of two libraries
#define __shared__ static
#define __launch_bounds__(threads)
#define __expf std::exp
#define __sincosf shim::sine_and_cosine

struct alignas(8) float2 {
    float x, y;
};

static struct {
    unsigned x;
} threadIdx, blockIdx;

namespace shim {

constexpr std::size_t stack_bytes = 1 << 16;

struct Fibre {
    ucontext_t context;
    std::unique_ptr<char[]> stack{new char[stack_bytes]};
    unsigned block = 0;
};

static ucontext_t scheduler;
static std::vector<Fibre> fibres;
static std::function<void()> body;

static void barrier() { swapcontext(&fibres[threadIdx.x].context, &scheduler); }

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
    auto call = [&]<std::size_t... I>(std::index_sequence<I...>) { kernel(*static_cast<Parameters*>(arguments[I])...); };
    body = [&] {
        for (unsigned& block = fibres[threadIdx.x].block; block < blocks; ++block) {
            blockIdx.x = block;
            call(std::index_sequence_for<Parameters...>{});
            barrier();
        }
    };
    fibres.resize(threads);
    for (Fibre& fibre : fibres) {
        getcontext(&fibre.context);
        fibre.context.uc_stack.ss_sp = fibre.stack.get();
        fibre.context.uc_stack.ss_size = stack_bytes;
        fibre.context.uc_link = &scheduler;
        fibre.block = 0;
        makecontext(&fibre.context, +[] { body(); }, 0);
    }
    for (bool running = true, backwards = false; running; backwards = !backwards) {
        running = false;
        for (unsigned turn = 0; turn < threads; ++turn) {
            threadIdx.x = backwards ? threads - 1 - turn : turn;
            if ((blockIdx.x = fibres[threadIdx.x].block) == blocks) continue;
            swapcontext(&scheduler, &fibres[threadIdx.x].context);
            running = true;
        }
    }
}

}  // namespace shim

static inline void __syncthreads() { shim::barrier(); }

static inline float atomicAdd(float* sum, float value) { return std::exchange(*sum, *sum + value); }

#define SHIM_EXPORT(kernel)                                                               \
    extern "C" const char* kernel##_signature() {                                         \
        static const std::string codes = shim::signature(kernel);                         \
        return codes.c_str();                                                             \
    }                                                                                     \
    extern "C" void kernel##_launch(unsigned blocks, unsigned threads, void** arguments) { \
        shim::launch(kernel, blocks, threads, arguments);                                 \
    }
