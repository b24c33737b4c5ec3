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
  Digest digest{};
  const uint64_t* key = keys() + offset / 8;
  const int64_t stripes = std::ssize(data) / kStripeBytes;
  simd().digest(data.data(), /*pages=*/1, stripes, key, &digest);
  if (const Bytes rest = data.subspan(stripes * kStripeBytes); !rest.empty()) {
    std::array<std::byte, kStripeBytes> padded{};
    std::ranges::copy(rest, padded.begin());
    simd().digest(padded.data(), /*pages=*/1, /*stripes=*/1, key + stripes * kStripeWords, &digest);
  }
  return digest;
}

Bytes slice(Bytes data, int64_t offset, int64_t most) {
  return data.subspan(offset, std::min(most, std::ssize(data) - offset));
}

Bytes page_of(Bytes data, int64_t page) { return slice(data, page * kPageBytes, kPageBytes); }

// Calls `visit(page, digest)` for each page in [first, end), in order.
template <class Visit>
void for_each_digest(Bytes data, int64_t first, int64_t end, const Visit& visit) {
  const int64_t whole_pages = std::min(end, std::ssize(data) / kPageBytes);
  while (first < whole_pages) {
    const int64_t pages = std::min(kPagesAtOnce, whole_pages - first);
    std::array<Digest, kPagesAtOnce> digests{};
    simd().digest(&data[first * kPageBytes], pages, kPageBytes / kStripeBytes, keys(),
                  digests.data());
    for (const Digest& digest : std::span(digests).first(pages)) {
      visit(first++, digest);
    }
  }
  if (first < end) {
    visit(first, digest_of(page_of(data, first)));
  }
}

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

void Checksums::take(Bytes data) { Hasher(*this, data).finish(); }

void Checksums::retake(Bytes data, int64_t page) { store(page, digest_of(page_of(data, page))); }

void Checksums::store(int64_t page, const Digest& digest) {
  words_[page] = words_[copy_index(page)] = digest.hash;
  std::ranges::copy(digest.stripe, words_.begin() + stripe_index(page));
}

Checksums::Findings Checksums::compare(Bytes data, int64_t first_page, int64_t end_page) const {
  Findings findings;
  std::mutex mutex;
  const auto compare_page = [&](int64_t page, const Digest& digest) {
    const bool same_stripe = std::ranges::equal(
        digest.stripe, std::span(words_).subspan(stripe_index(page), kStripeWords));
    const bool copies_agree = words_[page] == words_[copy_index(page)];
    const bool sound = is_hash_of(page, digest.hash);
    if (!(sound && same_stripe && copies_agree)) {
      const std::scoped_lock lock(mutex);
      (sound ? findings.decayed : findings.damaged).push_back(page);
    }
  };
  share_out(first_page, std::min(end_page, pages()), kPagesPerThread,
            [&](int64_t begin, int64_t end) { for_each_digest(data, begin, end, compare_page); });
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

Hasher::Hasher(Checksums& checksums, Bytes data) : checksums_(checksums), data_(data) {
  checksums.bytes_ = std::ssize(data);
  checksums.words_.resize(checksums.pages() * kWordsPerPage);
  start_over();
}

void Hasher::start_over() { taken_.assign(checksums_.pages(), false); }

void Hasher::take_pages(int64_t first, int64_t end) {
  for_each_digest(data_, first, end, [&](int64_t page, const Digest& digest) {
    checksums_.store(page, digest);
    taken_[page] = true;
  });
}

void Hasher::take(Bytes stretch) {
  const std::less<const std::byte*> is_before;
  const std::byte* end = stretch.data() + stretch.size();
  if (!is_before(stretch.data(), data_.data()) && !is_before(data_.data() + data_.size(), end)) {
    const auto page_after = [&](const std::byte* place) {
      const int64_t runs = divide_up(place - data_.data(), kPagesAtOnce * kPageBytes);
      return std::min(runs * kPagesAtOnce, checksums_.pages());
    };
    take_pages(page_after(stretch.data()), page_after(end));
  }
}

void Hasher::finish() {
  const int64_t first = std::ranges::find(taken_, false) - taken_.begin();
  share_out(first, std::ssize(taken_), kPagesPerThread,
            [&](int64_t begin, int64_t end) { take_pages(begin, end); });
}

uint64_t hash_of(Bytes data) {
  uint64_t hash = 0;
  for_each_digest(data, 0, divide_up(std::ssize(data), kPageBytes),
                  [&](int64_t /*page*/, const Digest& digest) { hash = 3 * hash + digest.hash; });
  return hash;
}

}  // namespace checknn::detail
