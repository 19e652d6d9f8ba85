#include "runtime/parallel.h"

#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>
#include <vector>

#ifdef __SSE2__
#include <xmmintrin.h>
#endif

namespace droid {
namespace {

constexpr std::chrono::microseconds kSpinTime{500};

// Tiny confidences make denormal products, on which x86 processors are a hundred times slower.
struct FlushDenormals {
#ifdef __SSE2__
  static constexpr unsigned kFlushResultsAndInputs = 0x8040;
  const unsigned saved = _mm_getcsr();
  FlushDenormals() { _mm_setcsr(saved | kFlushResultsAndInputs); }
  ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

struct Job {
  const std::function<void(int64_t)>& task;
  const int64_t count;
  int vacancies;
  std::atomic<int> helpers{0};
  std::atomic<int64_t> next{0};
  std::atomic<bool> failed{false};
  std::exception_ptr error{};

  void work() {
    [[maybe_unused]] const FlushDenormals flush;
    try {
      for (int64_t index; (index = next++) < count;) task(index);
    } catch (...) {
      if (!failed.exchange(true)) error = std::current_exception();
      next = count;
    }
  }
};

class Pool {
 public:
  void run(Job& job) {
    std::unique_lock lock(mutex_);
    const int wanted = job.vacancies;
    for (; workers_ < wanted; ++workers_) std::thread([this] { serve(); }).detach();
    open_.push_back(&job);
    lock.unlock();
    for (int k = 0; k < wanted; ++k) posted_.notify_one();

    job.work();

    lock.lock();
    close(job);
    lock.unlock();
    // A helper is within one task of leaving, and on a virtual machine waking up takes longer than that.
    const auto patience = std::chrono::steady_clock::now() + kSpinTime;
    while (job.helpers > 0 && std::chrono::steady_clock::now() < patience) std::this_thread::yield();
    lock.lock();
    left_.wait(lock, [&] { return job.helpers == 0; });
  }

 private:
  void close(Job& job) { open_.erase(std::remove(open_.begin(), open_.end(), &job), open_.end()); }

  void serve() {
    std::unique_lock lock(mutex_);
    for (;;) {
      posted_.wait(lock, [&] { return !open_.empty(); });
      Job& job = *open_.front();
      ++job.helpers;
      if (--job.vacancies == 0) close(job);
      lock.unlock();
      job.work();
      lock.lock();
      close(job);
      if (--job.helpers == 0) left_.notify_all();
    }
  }

  std::mutex mutex_;
  std::condition_variable posted_, left_;
  std::vector<Job*> open_;
  int workers_ = 0;
};

// Never destroyed, so that exit waits for no thread. A forked child inherits none, and starts anew.
Pool& pool() {
  static Pool* current = [] {
    pthread_atfork(nullptr, nullptr, [] { current = new Pool; });
    return new Pool;
  }();
  return *current;
}

}  // namespace

void parallel_for(int64_t count, int threads, const std::function<void(int64_t)>& task) {
  Job job{task, count, int(std::min<int64_t>(threads, count)) - 1};
  if (job.vacancies > 0) {
    pool().run(job);
  } else {
    job.work();
  }
  if (job.error) std::rethrow_exception(job.error);
}

void* thread_scratch(size_t bytes) {
  struct alignas(64) CacheLine {
    char bytes[64];
  };
  thread_local std::vector<CacheLine> lines;
  lines.resize(std::max(lines.size(), bytes / sizeof(CacheLine) + 1));
  return lines.data();
}

}  // namespace droid
