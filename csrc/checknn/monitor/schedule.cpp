#include "checknn/monitor/schedule.h"

#include <algorithm>
#include <span>

namespace checknn::detail {
namespace {

// A longer gap between two operators is mostly idleness, which earns nothing.
constexpr double kLongestGap = 0.25;
constexpr double kMostSavings = 0.1;
// A bucket that has stopped coming holds up the round for this many calls.
constexpr int64_t kRefusalsPerBucket = 64;
constexpr size_t kMostBuckets = 16384;

double seconds(Schedule::Clock::duration duration) {
  return std::chrono::duration<double>(duration).count();
}

}  // namespace

Schedule::Turn::~Turn() {
  const std::scoped_lock lock(schedule_.mutex_);
  schedule_.last_call_ = Clock::now();
  schedule_.savings_ -= is_first() ? 0 : seconds(schedule_.last_call_ - start_);
}

std::optional<Schedule::Turn> Schedule::turn_for(const Signature& signature) {
  const double share = share_;
  if (share == 0) {
    return std::nullopt;
  }
  const auto now = Clock::now();
  const std::scoped_lock lock(mutex_);
  const double gap = std::clamp(seconds(now - std::exchange(last_call_, now)), 0.0, kLongestGap);
  savings_ = std::min(savings_ + share * gap, kMostSavings);

  const bool has_room = buckets_.size() < kMostBuckets;
  Bucket& bucket = buckets_[has_room || buckets_.contains(signature.bucket) ? signature.bucket : 0];
  const auto variants = std::span(bucket.variants).first(bucket.variant_count);
  if (variants.size() < kMostVariants && std::ranges::count(variants, signature.exact) == 0) {
    bucket.variants.at(bucket.variant_count++) = signature.exact;
    bucket.latest = ++turns_;
    return std::optional<Turn>(std::in_place, *this, 0);
  }
  if (savings_ <= 0 ||
      turns_ - bucket.latest + 1 + refusals_++ / kRefusalsPerBucket < std::ssize(buckets_)) {
    return std::nullopt;
  }
  refusals_ = 0;
  bucket.latest = ++turns_;
  return std::optional<Turn>(std::in_place, *this, ++bucket.turns);
}

void Schedule::restart() {
  const std::scoped_lock lock(mutex_);
  buckets_.clear();
  savings_ = -kFirstDebt;
}

}  // namespace checknn::detail
