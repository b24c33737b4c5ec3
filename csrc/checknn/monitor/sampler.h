#pragma once

#include <atomic>
#include <cstdint>
#include <random>

namespace checknn::detail {

// Picks one in each run of so many, at a place drawn afresh for each run, so that no periodic fault
// can dodge it. It never touches PyTorch's random numbers. Safe to share among threads.
class Sampler {
 public:
  bool takes(uint64_t every) {
    if (every == 1) {
      return true;
    }
    const uint64_t number = count_.fetch_add(1, std::memory_order_relaxed);
    uint64_t mixed = seed_ + number / every * 0x9e3779b97f4a7c15;
    mixed = (mixed ^ mixed >> 31) * 0xd6e8feb86659fd93;
    mixed = (mixed ^ mixed >> 32) * 0xd6e8feb86659fd93;
    return number % every == (mixed ^ mixed >> 32) % every;
  }

 private:
  const uint64_t seed_ = std::random_device()();
  std::atomic<uint64_t> count_ = 0;
};

}  // namespace checknn::detail
