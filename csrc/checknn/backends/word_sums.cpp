#include "checknn/backends/word_sums.h"

#include <ATen/ATen.h>

#include <cstring>
#include <map>
#include <numeric>

#include "checknn/backends/flat_buffer.h"
#include "checknn/kernels/matrices.h"

namespace checknn::detail {
namespace {

constexpr int64_t kRowWords = WordSums::kRowWords;
constexpr int64_t kRowBytes = WordSums::kRowBytes;

using Words = std::vector<uint32_t>;

// Tensors × rows × words.
at::Tensor words_of(const std::vector<at::Tensor>& alike) {
  std::vector<at::Tensor> vectors;
  vectors.reserve(alike.size());
  for (const at::Tensor& tensor : alike) {
    const at::Tensor bytes = values_of(tensor, at::kByte);
    vectors.push_back(bytes.storage_offset() % 4 == 0 ? bytes : bytes.clone());
  }
  const at::Tensor flat = flat_buffer_of(vectors, kRowBytes);
  return values_of(flat, at::kInt)
      .view({std::ssize(alike), flat.size(0) / std::ssize(alike), kRowWords});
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

// The columns whose losses are a row's. If several rows are damaged, a burst has run from the end
// of one into the next, or else each has lost one word.
std::vector<int64_t> columns_of(int64_t row, std::span<const int64_t> damaged, uint32_t loss,
                                const Words& losses) {
  std::vector<int64_t> columns = nonzero_places(losses);
  const auto keep = [&](const auto& is_kept) {
    std::vector<int64_t> kept;
    std::ranges::copy_if(columns, std::back_inserter(kept), is_kept);
    return kept;
  };
  if (row == damaged.back()) {
    return columns;
  }
  const auto same = keep([&](int64_t column) { return losses[column] == loss; });
  auto at_end = keep([](int64_t column) { return column >= kRowWords - kStripeBytes / 4; });
  const auto add = [&](uint32_t total, int64_t column) { return total + losses[column]; };
  if (damaged.size() == 2 && damaged.back() == row + 1 &&
      std::accumulate(at_end.begin(), at_end.end(), uint32_t{0}, add) == loss) {
    return at_end;
  }
  return same.size() == 1 ? same : std::vector<int64_t>();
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
        std::ssize(groups[entry->second]) * bytes >= kMostFlatBytes) {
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

WordSums::WordSums(at::Tensor rows, at::Tensor columns)
    : rows(std::move(rows)), columns(std::move(columns)) {
  static std::atomic<uint64_t> so_far = 0;
  number = ++so_far;
}

std::vector<std::shared_ptr<const WordSums>> WordSums::of(const std::vector<at::Tensor>& tensors) {
  std::vector<std::shared_ptr<const WordSums>> all(tensors.size());
  for (const auto& group : group_alike(tensors)) {
    const at::Tensor words = words_of(pick_from(tensors, group));
    const auto rows = sums_along(2, words).unbind();
    const auto columns = sums_along(1, words).unbind();
    for (size_t i = 0; i < group.size(); ++i) {
      all[group[i]] = std::make_shared<WordSums>(rows[i], columns[i]);
    }
  }
  return all;
}

bool WordSums::match(const at::Tensor& tensor) const {
  if (tensor.numel() == 0) {
    return true;
  }
  const auto now = of({tensor}).front();
  return at::cat({rows, columns}).equal(at::cat({now->rows, now->columns}));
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

  // One wrong sum alone has decayed itself.
  if (damaged.size() + nonzero_places(column_losses).size() > 1) {
    constexpr size_t kMostRestored = 64;
    Words restored = words;
    bool is_solved = damaged.size() <= kMostRestored;
    for (const int64_t row : std::span(damaged).first(is_solved ? damaged.size() : 0)) {
      for (const int64_t column : columns_of(row, damaged, row_losses[row], column_losses)) {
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
