#include "checknn/kernels/checksums.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <mutex>
#include <random>

#include "checknn/kernels/matrices.h"
#include "checknn/kernels/simd.h"

namespace checknn::detail {
namespace {

constexpr int64_t kWordsPerPage = kStripeWords + 2;
constexpr int64_t kPagesPerThread = 4;

struct Digest {
  uint64_t hash = 0;
  std::array<uint64_t, kStripeWords> stripe{};
};

// Pickled seals hold hashes made with these keys, so they never change.
const uint64_t* keys() {
  alignas(64) static const auto table = [] {
    std::array<uint64_t, kPageBytes / 8> values{};
    std::ranges::generate(values, std::mt19937_64(20231));  // NOLINT(*-generator-seed)
    return values;
  }();
  return table.data();
}

// Of bytes that begin `offset` bytes into a page, on a stripe. Zeros complete the last stripe.
Digest digest_of(Bytes data, int64_t offset = 0) {
  Digest digest;
  const uint64_t* key = keys() + offset / 8;
  const int64_t stripes = std::ssize(data) / kStripeBytes;
  digest.hash = simd().digest(data.data(), stripes, key, digest.stripe.data());
  if (const Bytes rest = data.subspan(stripes * kStripeBytes); !rest.empty()) {
    std::array<std::byte, kStripeBytes> padded{};
    std::ranges::copy(rest, padded.begin());
    digest.hash +=
        simd().digest(padded.data(), 1, key + stripes * kStripeWords, digest.stripe.data());
  }
  return digest;
}

Bytes slice(Bytes data, int64_t offset, int64_t most) {
  return data.subspan(offset, std::min(most, std::ssize(data) - offset));
}

Bytes page_of(Bytes data, int64_t page) { return slice(data, page * kPageBytes, kPageBytes); }

}  // namespace

Checksums::Checksums(int64_t bytes, std::vector<uint64_t> words)
    : bytes_(bytes), words_(std::move(words)) {
  TORCH_CHECK_VALUE(
      bytes >= 0 && std::ssize(words_) == divide_up(bytes, kPageBytes) * kWordsPerPage,
      "checknn: the stored seal is damaged. Load the model from its state_dict.");
}

int64_t Checksums::pages() const { return divide_up(bytes_, kPageBytes); }
int64_t Checksums::stripe_index(int64_t page) const { return pages() + page * kStripeWords; }
int64_t Checksums::copy_index(int64_t page) const { return stripe_index(pages()) + page; }

bool Checksums::is_hash_of(int64_t page, uint64_t hash) const {
  return hash == words_[page] || hash == words_[copy_index(page)];
}

void Checksums::take(Bytes data) {
  resize(std::ssize(data));
  share_out(0, pages(), kPagesPerThread, [&](int64_t begin, int64_t end) {
    take_part(data, begin * kPageBytes, end * kPageBytes);
  });
}

void Checksums::resize(int64_t bytes) {
  bytes_ = bytes;
  words_.resize(pages() * kWordsPerPage);
}

// A page goes with the stretch in which it begins.
void Checksums::take_part(Bytes data, int64_t first_byte, int64_t end_byte) {
  for (int64_t page = divide_up(first_byte, kPageBytes); page * kPageBytes < end_byte; ++page) {
    retake(data, page);
  }
}

void Checksums::retake(Bytes data, int64_t page) {
  const Digest digest = digest_of(page_of(data, page));
  words_[page] = words_[copy_index(page)] = digest.hash;
  std::ranges::copy(digest.stripe, words_.begin() + stripe_index(page));
}

Checksums::Findings Checksums::compare(Bytes data, int64_t first_page, int64_t end_page) const {
  Findings findings;
  std::mutex mutex;
  const auto compare_pages = [&](int64_t begin, int64_t end) {
    for (int64_t page = begin; page < end; ++page) {
      const Digest digest = digest_of(page_of(data, page));
      const bool same_stripe =
          std::equal(digest.stripe.begin(), digest.stripe.end(), &words_[stripe_index(page)]);
      const bool copies_agree = words_[page] == words_[copy_index(page)];
      const bool sound = is_hash_of(page, digest.hash);
      if (!(sound && same_stripe && copies_agree)) {
        const std::scoped_lock lock(mutex);
        (sound ? findings.decayed : findings.damaged).push_back(page);
      }
    }
  };
  share_out(first_page, std::min(end_page, pages()), kPagesPerThread, compare_pages);
  std::ranges::sort(findings.damaged);
  return findings;
}

std::optional<std::vector<Checksums::Flip>> Checksums::solve(
    Bytes data, const std::vector<int64_t>& pages) const {
  std::vector<Flip> flips;
  for (const int64_t page : pages) {
    const auto burst = solve(data, page);
    if (!burst) {
      return std::nullopt;
    }
    flips.insert(flips.end(), burst->begin(), burst->end());
  }
  return flips;
}

// The stripes' XOR gives the burst's bytes, rotated. Try it at every place where it could begin.
// The hash is a sum, so a trial hashes only the two stripes that it touches.
std::optional<std::vector<Checksums::Flip>> Checksums::solve(Bytes data, int64_t page) const {
  const Bytes bytes = page_of(data, page);
  Digest now = digest_of(bytes);
  for (int64_t word = 0; word < kStripeWords; ++word) {
    now.stripe[word] ^= words_[stripe_index(page) + word];
  }
  const auto syndrome = std::as_bytes(std::span(now.stripe));

  std::optional<std::vector<Flip>> solution;
  std::vector<Flip> flips;
  for (int64_t start = 0; start < std::ssize(bytes); ++start) {
    if (syndrome[start % kStripeBytes] == std::byte{0}) {
      continue;
    }
    const int64_t base = start - start % kStripeBytes;
    const Bytes before = slice(bytes, base, 2 * kStripeBytes);
    std::array<std::byte, 2 * kStripeBytes> after{};
    std::ranges::copy(before, after.begin());
    flips.clear();
    for (int64_t offset = start; offset < start + kStripeBytes; ++offset) {
      if (const std::byte mask = syndrome[offset % kStripeBytes]; mask != std::byte{0}) {
        after[offset - base] ^= mask;
        flips.push_back({page * kPageBytes + offset, mask});
      }
    }
    const uint64_t hash = now.hash - digest_of(before, base).hash +
                          digest_of(Bytes(after).first(before.size()), base).hash;
    if (flips.back().offset < bytes_ && is_hash_of(page, hash)) {
      if (solution) {
        return std::nullopt;
      }
      solution = flips;
    }
  }
  return solution;
}

uint64_t hash_of(Bytes data) {
  uint64_t hash = 0;
  for (int64_t page = 0; page * kPageBytes < std::ssize(data); ++page) {
    hash = 3 * hash + digest_of(page_of(data, page)).hash;
  }
  return hash;
}

}  // namespace checknn::detail
