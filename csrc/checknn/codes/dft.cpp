// The DFT convolutional code. docs/method.md proves its guarantee.

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <numbers>

#include "checknn/codes/code.h"

namespace checknn::detail {
namespace {

constexpr int64_t kMostTapValues = int64_t{1} << 20;
constexpr int64_t kMostCandidates = 256;

bool is_prime(int64_t number) {
  for (int64_t divisor = 2; divisor * divisor <= number; ++divisor) {
    if (number % divisor == 0) {
      return false;
    }
  }
  return true;
}

double angle(int64_t steps, int64_t order) {
  return 2 * std::numbers::pi * static_cast<double>(steps % order) / static_cast<double>(order);
}

// A vector lane sums every 4th, 8th or 16th term of a parity. At a frequency that hardly turns in
// such a step, the lanes' sums of like values grow large, and their rounding errors with them.
bool turns_in_every_lane(int64_t frequency, int64_t order) {
  return std::ranges::all_of(std::array{1, 2, 4, 8, 16}, [&](int64_t step) {
    return std::abs(std::sin(angle(frequency * step, order) / 2)) >= 0.3;
  });
}

std::vector<int64_t> candidates(int64_t count, int64_t order) {
  std::vector<int64_t> all;
  std::vector<int64_t> turning;
  for (int64_t frequency = (order - 1) / 2; frequency >= 1; --frequency) {
    all.push_back(frequency);
    if (turns_in_every_lane(frequency, order)) {
      turning.push_back(frequency);
    }
  }
  return std::ssize(turning) >= 4 * count ? turning : all;
}

// Two columns a distance δ apart have the inner product Σ_f cos(2πfδ/q), plus one for each constant
// row. Each new frequency is the one that keeps the largest of these smallest, because errors in
// two nearly parallel columns nearly cancel.
std::vector<int64_t> choose_frequencies(int64_t count, int64_t constant_rows, int64_t data,
                                        int64_t order) {
  std::vector<double> cosines(order);
  for (int64_t step = 0; step < order; ++step) {
    cosines[step] = std::cos(angle(step, order));
  }
  std::vector<int64_t> unused = candidates(count, order);
  std::vector<double> overlap(data, static_cast<double>(constant_rows));
  std::vector<int64_t> chosen;
  while (std::ssize(chosen) < count) {
    int64_t best = 0;
    double best_overlap = std::numeric_limits<double>::infinity();
    for (int64_t i = 0; i < std::ssize(unused); i += 1 + std::ssize(unused) / kMostCandidates) {
      double largest = 0;
      for (int64_t distance = 1; distance < data; ++distance) {
        const double sum = overlap[distance] + cosines[unused[i] * distance % order];
        largest = std::max(largest, std::abs(sum));
      }
      if (largest < best_overlap - 1e-9) {  // Ties must not hang on the last bit of a cosine.
        best = i;
        best_overlap = largest;
      }
    }
    for (int64_t distance = 1; distance < data; ++distance) {
      overlap[distance] += cosines[unused[best] * distance % order];
    }
    chosen.push_back(unused[best]);
    unused.erase(unused.begin() + best);
  }
  return chosen;
}

}  // namespace

Taps dft_taps(int64_t data, int64_t parities, int64_t memory) {
  TORCH_CHECK_VALUE(
      data >= 1 && parities >= 1 && memory >= 0,
      "checknn: Code.dft needs data >= 1, parities >= 1 and memory >= 0, but got data=", data,
      ", parities=", parities, ", memory=", memory);
  TORCH_CHECK_VALUE(
      parities <= 256 && memory <= 64 && data <= kMostTapValues / (parities * (memory + 1)),
      "checknn: this Code.dft is too large. Keep parities <= 256, memory <= 64 and "
      "data * parities * (memory + 1) <= ",
      kMostTapValues);

  const int64_t pairs = parities / 2;
  const int64_t constant = parities % 2;
  const int64_t waves = pairs * (memory + 1);
  int64_t order = std::max(data + parities, 2 * waves + 1);
  while (!is_prime(order)) {
    ++order;
  }
  const auto frequencies = choose_frequencies(waves, constant * (memory + 1), data, order);

  Taps taps;
  taps.data = data;
  taps.parities = parities;
  taps.memory = memory;
  taps.guaranteed_errors = std::min(2 * parities, 2 * waves + constant);
  taps.oscillates = constant == 0;
  for (int64_t tap = 0; tap <= memory; ++tap) {
    for (int64_t row = 0; row < 2 * pairs; ++row) {
      for (int64_t column = 0; column < data; ++column) {
        const double phase = angle(frequencies[tap * pairs + row / 2] * column, order);
        taps.values.push_back(row % 2 == 0 ? std::cos(phase) : std::sin(phase));
      }
    }
    taps.values.insert(taps.values.end(), constant * data, 1.0);
  }
  return taps;
}

}  // namespace checknn::detail
