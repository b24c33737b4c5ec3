#pragma once

#include <ATen/core/Tensor.h>

#include <vector>

#include "checknn/tensors/backend.h"

namespace checknn::detail {

// The checksums of a tensor on a device, which are kept there. Its memory is read as a matrix of
// 32-bit words, and these are the sums of the rows and of the columns, modulo 2³². The rows notice
// damage, and the columns undo it.
struct WordSums final : DeviceChecksums {
  static constexpr int64_t kRowWords = 256;
  static constexpr int64_t kRowBytes = 4 * kRowWords;

  explicit WordSums(at::Tensor rows = {}, at::Tensor columns = {});

  uint64_t number;  // No two have the same.
  at::Tensor rows;
  at::Tensor columns;

  // With a few launches for each size of tensor.
  static std::vector<std::shared_ptr<const WordSums>> of(const std::vector<at::Tensor>& tensors);
  // The rows' sums for tensors of one size on one device: tensors × rows.
  static at::Tensor rows_of(const std::vector<at::Tensor>& alike);

  bool match(const at::Tensor& tensor) const override;
  std::vector<std::byte> original_of(Bytes now) const override;
};

// Splits tensors into lists, by their numbers, that WordSums::rows_of can take.
std::vector<std::vector<size_t>> group_alike(const std::vector<at::Tensor>& tensors);

template <class Item>
std::vector<Item> pick_from(const std::vector<Item>& all, const std::vector<size_t>& numbers) {
  std::vector<Item> picked;
  picked.reserve(numbers.size());
  for (const size_t number : numbers) {
    picked.push_back(all[number]);
  }
  return picked;
}

}  // namespace checknn::detail
