// Runs a CUDA grid on one host thread, with a fibre per CUDA thread.
//
// The schedule is as unkind as CUDA allows: a lane runs until it must wait for its warp, and a warp
// until it must wait for its block. Every other block takes its lanes and warps in reverse. So a
// missing barrier reads stale shared memory, every time.
#include <cuda_runtime.h>
#include <ucontext.h>

#include <vector>

dim3 threadIdx, blockIdx, gridDim;
Traffic droid_traffic;

namespace {

constexpr int kWarpSize = 32, kMaxThreads = 1024, kMaxGridY = 65535;
constexpr size_t kStackBytes = 128 << 10;

enum class State { ready, at_shuffle, at_warp_barrier, at_block_barrier, finished };

using Registers = void* [5];

struct Fibre {
  Registers registers;
  std::vector<char> stack;
  State state;
  float offered, received;
  int lane_mask;
};

Registers scheduler;
Fibre fibres[kMaxThreads];
const std::function<void()>* body;

// swapcontext makes system calls, and one test switches millions of times.
__attribute__((noinline, no_sanitize_address)) void jump(Registers to) { __builtin_longjmp(to, 1); }

__attribute__((noipa, no_sanitize_address)) void switch_fibre(Registers from, Registers to) {
  if (__builtin_setjmp(from) == 0) jump(to);
}

void wait(State state) {
  fibres[threadIdx.x].state = state;
  switch_fibre(fibres[threadIdx.x].registers, scheduler);
}

void run_fibre() {
  for (;;) {
    wait(State::finished);
    (*body)();
  }
}

__attribute__((noipa, no_sanitize_address)) void start_fibre(Fibre& fibre) {
  static ucontext_t context;
  fibre.stack.resize(kStackBytes);
  getcontext(&context);
  context.uc_stack = {fibre.stack.data(), 0, kStackBytes};
  makecontext(&context, run_fibre, 0);
  if (__builtin_setjmp(scheduler) == 0) setcontext(&context);
}

cudaError_t run_warp(int first, bool reverse) {
  Fibre* lanes = fibres + first;
  for (;;) {
    int in_step = 0, waiting_for_warp = 0;
    for (int k = 0; k < kWarpSize; ++k) {
      threadIdx.x = first + (reverse ? kWarpSize - 1 - k : k);
      if (fibres[threadIdx.x].state == State::ready) switch_fibre(scheduler, fibres[threadIdx.x].registers);
    }
    for (int k = 0; k < kWarpSize; ++k) {
      in_step += lanes[k].state == lanes[0].state;
      waiting_for_warp += lanes[k].state == State::at_shuffle || lanes[k].state == State::at_warp_barrier;
    }
    if (waiting_for_warp == 0) return cudaSuccess;
    if (in_step < kWarpSize) return "not every lane of a warp reached a shuffle or barrier";
    for (int k = 0; k < kWarpSize; ++k) {
      lanes[k].received = lanes[k ^ lanes[k].lane_mask].offered;
      lanes[k].state = State::ready;
    }
  }
}

cudaError_t run_block(int threads, bool reverse) {
  for (;;) {
    for (int k = 0; k < threads; ++k) fibres[k].state = State::ready;
    for (int k = 0; k < threads; k += kWarpSize) {
      if (cudaError_t error = run_warp(reverse ? threads - kWarpSize - k : k, reverse)) return error;
    }
    int finished = 0;
    for (int k = 0; k < threads; ++k) finished += fibres[k].state == State::finished;
    if (finished == threads) return cudaSuccess;
    if (finished > 0) return "not every thread of a block reached a barrier";
  }
}

}  // namespace

void __syncthreads() { wait(State::at_block_barrier); }
void __syncwarp() { wait(State::at_warp_barrier); }

float __shfl_xor_sync(unsigned mask, float value, int lane_mask) {
  if (mask != 0xffffffffu) __builtin_trap();  // only whole warps are emulated
  Fibre& fibre = fibres[threadIdx.x];
  fibre.offered = value;
  fibre.lane_mask = lane_mask;
  wait(State::at_shuffle);
  return fibre.received;
}

cudaError_t emulate(const cudaLaunchConfig_t& config, const std::function<void()>& thread) {
  const int threads = config.blockDim.x;
  gridDim = config.gridDim;
  if (!gridDim.x || !gridDim.y || gridDim.y > kMaxGridY || threads > kMaxThreads || threads % kWarpSize) {
    return "invalid configuration argument";
  }
  for (threadIdx.x = 0; int(threadIdx.x) < threads; ++threadIdx.x) {
    if (fibres[threadIdx.x].stack.empty()) start_fibre(fibres[threadIdx.x]);
  }
  body = &thread;
  for (blockIdx.y = 0; blockIdx.y < gridDim.y; ++blockIdx.y) {
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
      if (cudaError_t error = run_block(threads, (blockIdx.x + blockIdx.y) % 2)) return error;
    }
  }
  return cudaSuccess;
}
