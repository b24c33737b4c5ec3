#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <mutex>
#include <optional>
#include <unordered_map>

namespace checknn::detail {

// What a kernel's bugs can depend on: the operator, types, shapes, strides and threads.
struct Signature {
  uint64_t exact = 0;
  uint64_t bucket = 0;  // The same with sizes rounded up to powers of two.
};

// Decides which results are audited: each signature when it is first seen, and afterwards one
// slice of each in turn, for as long as the time saved up for it lasts. Safe to share among
// threads.
class Schedule {
 public:
  using Clock = std::chrono::steady_clock;

  // An audit that is due. The time for which it lives is taken from the savings.
  class Turn {
   public:
    Turn(Schedule& schedule, int64_t number) : number(number), schedule_(schedule) {}
    Turn(const Turn&) = delete;
    Turn& operator=(const Turn&) = delete;
    ~Turn();

    bool is_first() const { return number == 0; }

    const int64_t number;  // Of earlier turns in this bucket, which picks the slice.

   private:
    Schedule& schedule_;
    Clock::time_point start_ = Clock::now();
  };

  double share() const { return share_; }
  void set_share(double share) { share_ = share; }

  std::optional<Turn> turn_for(const Signature& signature);
  // Forgets all that it has seen.
  void restart();

 private:
  static constexpr size_t kMostVariants = 4;
  // The first slice waits until this much has been saved, in seconds.
  static constexpr double kFirstDebt = 0.01;

  struct Bucket {
    std::array<uint64_t, kMostVariants> variants;
    size_t variant_count;
    int64_t turns;
    int64_t latest;  // The value of turns_ at its latest turn.
  };

  std::atomic<double> share_ = 0.01;
  std::mutex mutex_;
  std::unordered_map<uint64_t, Bucket> buckets_;
  Clock::time_point last_call_;
  double savings_ = -kFirstDebt;
  int64_t turns_ = 0;
  int64_t refusals_ = 0;
};

}  // namespace checknn::detail
