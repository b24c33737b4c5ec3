#pragma once

// The exact checksum of a run of memory: with each 64-bit word XORed with its key,
// Σ (word + low half · high half) mod 2⁶⁴. A change within one 32-bit half always alters the sum,
// and the products keep patterns that cancel in a plain sum or XOR from cancelling here.

#include <cstring>

#include "checknn/kernels/cpu/vector.h"

namespace checknn::detail::CPU_CAPABILITY {
namespace {

#ifdef CHECKNN_HAS_AVX2
using Words = uint64_t __attribute__((vector_size(32)));

C10_ALWAYS_INLINE Words product_of_halves(Words words) {
  return Words(_mm256_mul_epu32(__m256i(words), __m256i(words >> 32)));
}
#else
using Words = uint64_t;

C10_ALWAYS_INLINE Words product_of_halves(Words word) {
  return (word & 0xffffffffU) * (word >> 32);
}
#endif

uint64_t digest(const std::byte* data, int64_t stripes, const uint64_t* keys, uint64_t* stripe) {
  constexpr int64_t kParts = kStripeBytes / sizeof(Words);
  constexpr int64_t kAhead = 4096;
  Words sums[kParts] = {};
  Words parity[kParts];
  std::memcpy(parity, stripe, kStripeBytes);
  for (int64_t i = 0; i < stripes; ++i) {
    prefetch(data, i * kStripeBytes + kAhead);
    for (int64_t part = 0; part < kParts; ++part) {
      Words words;
      Words key;
      std::memcpy(&words, data + i * kStripeBytes + part * sizeof(Words), sizeof(Words));
      std::memcpy(&key, keys + i * kStripeWords + part * (kStripeWords / kParts), sizeof(Words));
      parity[part] ^= words;
      sums[part] += (words ^ key) + product_of_halves(words ^ key);
    }
  }
  std::memcpy(stripe, parity, kStripeBytes);
  uint64_t lanes[kStripeWords];
  std::memcpy(lanes, sums, kStripeBytes);
  uint64_t hash = 0;
  for (const uint64_t lane : lanes) {
    hash += lane;
  }
  return hash;
}

}  // namespace
}  // namespace checknn::detail::CPU_CAPABILITY
