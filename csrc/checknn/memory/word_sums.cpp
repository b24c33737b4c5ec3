#include "checknn/memory/word_sums.h"

#include <ATen/ATen.h>

#include <cstring>
#include <map>

#include "checknn/kernels/matrices.h"
#include "checknn/memory/identity.h"
#include "checknn/memory/sheet.h"

namespace checknn::detail {
namespace {

constexpr int64_t kRowWords = 256;
constexpr int64_t kRowBytes = 4 * kRowWords;

using Words = std::vector<uint32_t>;

// Tensors × rows × words.
at::Tensor words_of(const std::vector<at::Tensor>& alike) {
  std::vector<at::Tensor> vectors;
  vectors.reserve(alike.size());
  for (const at::Tensor& tensor : alike) {
    const at::Tensor bytes = values_of(tensor, at::kByte);
    vectors.push_back(bytes.storage_offset() % 4 == 0 ? bytes : bytes.clone());
  }
  const at::Tensor sheet = sheet_of(vectors, kRowBytes);
  return values_of(sheet, at::kInt)
      .view({std::ssize(alike), sheet.size(0) / std::ssize(alike), kRowWords});
}

at::Tensor sums_along(int64_t axis, const at::Tensor& words) {
  return words.sum(axis, /*keepdim=*/false, at::kInt);
}

Words on_host(const at::Tensor& sums) {
  const at::Tensor copy = sums.cpu().contiguous();
  const auto* first = static_cast<const uint32_t*>(copy.const_data_ptr());
  return {first, first + copy.numel()};
}

std::vector<int64_t> nonzero_places(const Words& words) {
  std::vector<int64_t> places;
  for (int64_t place = 0; place < std::ssize(words); ++place) {
    if (words[place] != 0) {
      places.push_back(place);
    }
  }
  return places;
}

// The one run of neighbours among the columns that are short, whose losses add up to a row's.
std::span<const int64_t> run_that_explains(uint32_t loss, std::span<const int64_t> columns,
                                           const Words& losses) {
  std::span<const int64_t> found;
  for (size_t first = 0; first < columns.size(); ++first) {
    uint32_t total = 0;
    for (size_t last = first; last < columns.size(); ++last) {
      total += losses[columns[last]];
      if (total == loss && !std::exchange(found, columns.subspan(first, last + 1 - first)).empty()) {
        return {};
      }
    }
  }
  return found;
}

}  // namespace

std::vector<std::vector<size_t>> group_alike(const std::vector<at::Tensor>& tensors) {
  std::vector<std::vector<size_t>> groups;
  std::map<std::tuple<c10::DeviceType, c10::DeviceIndex, int64_t>, size_t> open;
  for (size_t i = 0; i < tensors.size(); ++i) {
    const int64_t bytes = divide_up(tensors[i].nbytes(), kRowBytes) * kRowBytes;
    const c10::Device device = tensors[i].device();
    auto [entry, is_new] = open.try_emplace({device.type(), device.index(), bytes});
    if (is_new || bytes > kSmallBytes ||
        std::ssize(groups[entry->second]) * bytes >= kMostSheetBytes) {
      entry->second = groups.size();
      groups.emplace_back();
    }
    groups[entry->second].push_back(i);
  }
  return groups;
}

at::Tensor WordSums::rows_of(const std::vector<at::Tensor>& alike) {
  return sums_along(2, words_of(alike));
}

std::vector<WordSums> WordSums::of(const std::vector<at::Tensor>& tensors) {
  std::vector<WordSums> all(tensors.size());
  for (const auto& group : group_alike(tensors)) {
    const at::Tensor words = words_of(pick_from(tensors, group));
    const auto rows = sums_along(2, words).unbind();
    const auto columns = sums_along(1, words).unbind();
    for (size_t i = 0; i < group.size(); ++i) {
      all[group[i]] = {rows[i], columns[i]};
    }
  }
  return all;
}

bool WordSums::match(const at::Tensor& tensor) const {
  if (tensor.numel() == 0) {
    return true;
  }
  const WordSums now = of({tensor}).front();
  return at::cat({rows, columns}).equal(at::cat({now.rows, now.columns}));
}

std::vector<std::byte> WordSums::original_of(Bytes now) const {
  if (now.empty()) {
    return {};
  }
  Words row_losses = on_host(rows);
  Words column_losses = on_host(columns);
  Words words(row_losses.size() * kRowWords);
  std::ranges::copy(now, std::as_writable_bytes(std::span(words)).begin());
  for (size_t i = 0; i < words.size(); ++i) {
    row_losses[i / kRowWords] -= words[i];
    column_losses[i % kRowWords] -= words[i];
  }
  auto damaged = nonzero_places(row_losses);
  const auto short_columns = nonzero_places(column_losses);

  // One wrong sum alone has decayed itself.
  if (damaged.size() + short_columns.size() > 1) {
    constexpr size_t kMostRestored = 64;
    Words restored = words;
    bool is_solved = damaged.size() <= kMostRestored;
    for (const int64_t row : std::span(damaged).first(is_solved ? damaged.size() : 0)) {
      const auto run = damaged.size() == 1
                           ? std::span(short_columns)
                           : run_that_explains(row_losses[row], short_columns, column_losses);
      for (const int64_t column : run) {
        row_losses[row] -= column_losses[column];
        restored[row * kRowWords + column] += std::exchange(column_losses[column], 0);
      }
    }
    is_solved = nonzero_places(row_losses).empty() && nonzero_places(column_losses).empty();
    damaged.resize(std::max<size_t>(damaged.size(), 1));  // Errors may cancel within a row.
    for (const int64_t row : damaged) {
      for (uint32_t& word : std::span(words).subspan(row * kRowWords, kRowWords)) {
        word = ~word;
      }
    }
    if (is_solved) {
      words = std::move(restored);
    }
  }
  const auto bytes = std::as_bytes(std::span(words)).first(now.size());
  return {bytes.begin(), bytes.end()};
}

}  // namespace checknn::detail
