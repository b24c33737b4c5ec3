#pragma once

#include <c10/util/SmallVector.h>

#include <cstddef>
#include <cstdint>
#include <limits>
#include <optional>
#include <span>
#include <vector>

namespace checknn::detail {

using Bytes = std::span<const std::byte>;
struct Digest;

// Exact checksums of a run of memory. Each 16 KiB page has a hash, which notices damage, and the
// XOR of its 64-byte stripes, which undoes a burst of up to 64 bytes once the hash has found its
// place. The hashes are kept twice, so that damage to the checksums is told from damage to the
// data.
class Checksums {
 public:
  struct Findings {
    std::vector<int64_t> damaged;  // Pages whose data changed.
    std::vector<int64_t> decayed;  // Pages whose data is sound but whose checksums are not.

    bool empty() const { return damaged.empty() && decayed.empty(); }
  };

  // XORing `mask` into the byte at `offset` restores it.
  struct Flip {
    int64_t offset;
    std::byte mask;
  };

  Checksums() = default;
  Checksums(int64_t bytes, std::vector<uint64_t> words);

  void take(Bytes data);
  void retake(Bytes data, int64_t page);

  // `data` has the size that it had when taken.
  Findings compare(Bytes data, int64_t first_page = 0,
                   int64_t end_page = std::numeric_limits<int64_t>::max()) const;

  // What restores these pages, if exactly one burst explains the damage to each.
  std::optional<std::vector<Flip>> solve(Bytes data, const std::vector<int64_t>& pages) const;

  int64_t bytes() const { return bytes_; }
  int64_t pages() const;
  const std::vector<uint64_t>& words() const { return words_; }
  std::span<std::byte> memory() { return std::as_writable_bytes(std::span(words_)); }

 private:
  friend class Hasher;

  void store(int64_t page, const Digest& digest);
  bool is_hash_of(int64_t page, uint64_t hash) const;
  int64_t stripe_index(int64_t page) const;
  int64_t copy_index(int64_t page) const;
  std::optional<std::vector<Flip>> solve(Bytes data, int64_t page) const;

  int64_t bytes_ = 0;
  std::vector<uint64_t> words_;  // All hashes, all stripes, and all hashes again.
};

// Takes checksums on the way, while a kernel reads the same memory for its own ends.
class Hasher {
 public:
  Hasher(Checksums& checksums, Bytes data);

  // Takes the runs of pages that begin in a stretch, if any do. Each thread may take its own.
  void take(Bytes stretch);
  // For when the data is about to change.
  void start_over();
  // Takes whatever the kernel did not come by.
  void finish();

 private:
  void take_pages(int64_t first, int64_t end);

  Checksums& checksums_;
  Bytes data_;
  c10::SmallVector<bool, 1024> taken_;
};

// One hash of all of `data`.
uint64_t hash_of(Bytes data);

}  // namespace checknn::detail
