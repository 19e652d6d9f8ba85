// A pool of threads that sleep between calls, so that they never compete with PyTorch's.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>

namespace droid {

// Runs task(0) to task(count - 1) on at most `threads` threads, the caller's among them, with
// denormal numbers flushed to zero. Several threads may call this at once. An exception from a task
// reaches the caller. Tasks that write only their own outputs give the same bits for any `threads`.
void parallel_for(int64_t count, int threads, const std::function<void(int64_t)>& task);

// Waking a thread takes longer than a few thousand cells do.
inline int threads_worth_waking(int threads, int64_t cells) { return cells < 16384 ? 1 : threads; }

// Uninitialised memory of this thread, aligned for any vector, valid until its next call.
void* thread_scratch(size_t bytes);

}  // namespace droid
