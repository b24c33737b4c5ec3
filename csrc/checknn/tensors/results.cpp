#include "checknn/tensors/results.h"

#include "checknn/tensors/guard.h"

namespace checknn::detail {

bool has_pages(const at::Tensor& tensor) {
  return tensor.defined() && tensor.numel() > 0 && is_readable(tensor) &&
         Backend::of(tensor).follows_writes();
}

bool fills_storage(const at::Tensor& tensor) {
  return tensor.is_non_overlapping_and_dense() && tensor.nbytes() == storage_of(tensor)->nbytes();
}

Hasher::Pages pages_of(std::span<const Span> spans) {
  Span all = spans.front();
  for (const Span& span : spans) {
    all = {std::min(all.begin, span.begin), std::max(all.end, span.end)};
  }
  Hasher::Pages pages{.first = all.begin / kPageBytes};
  pages.chosen.resize(divide_up(all.end, kPageBytes) - pages.first);
  for (const Span& span : spans) {
    std::fill(pages.chosen.begin() + (span.begin / kPageBytes - pages.first),
              pages.chosen.begin() + (divide_up(span.end, kPageBytes) - pages.first), true);
  }
  return pages;
}

bool is_as_written(const at::Tensor& result) {
  const SharedResult kept = has_pages(result) ? find_result(result) : nullptr;
  if (!kept) {
    return false;
  }
  const auto spans = spans_of(result, kPageBytes);
  const Hasher::Pages pages = pages_of(spans);
  for (size_t i = 0; i < pages.chosen.size(); ++i) {
    if (pages.chosen[i] && !kept->is_taken[pages.first + i]) {
      return false;
    }
  }
  return Hasher(kept->checksums, kept->data, Hasher::Job::verify, pages).finish();
}

bool is_wholly_guarded(const at::Tensor& tensor) {
  const SharedResult kept = find_result(tensor);
  if (!kept) {
    return !holders_of(tensor).empty();
  }
  const auto lock = lock_results();
  return std::ranges::all_of(kept->is_taken, std::identity());
}

bool is_intact_outside(const at::Tensor& tensor, std::span<const Span> written) {
  if (const SharedResult kept = find_result(tensor)) {
    auto lock = lock_results();
    const Hasher::Pages pages{.chosen = kept->is_taken};
    lock.unlock();
    return Hasher(kept->checksums, kept->data, Hasher::Job::verify, pages).finish();
  }
  std::vector<Span> others;
  Span rest = span_of(tensor);
  for (const Span& span : written) {
    others.push_back({std::exchange(rest.begin, span.end), span.begin});
  }
  others.push_back(rest);
  std::erase_if(others, [](const Span& span) { return span.begin >= span.end; });
  return std::ranges::all_of(holders_of(tensor), [&](const Holder& holder) {
    return holder.stored->with_baseline(
        [&](const Baseline& baseline) { return baseline.is_intact(holder.whole, others); });
  });
}

void forget_result(const at::Tensor& result) {
  if (const SharedResult kept = result.defined() ? find_result(result) : nullptr) {
    const auto lock = lock_results();
    std::ranges::fill(kept->is_taken, false);
    kept->parities = {};
  }
  if (result.defined() && find_device_result(result)) {
    set_device_result(result, nullptr);
  }
}

GradientParities parities_of_gradient(const at::Tensor& gradient) {
  const SharedResult kept = find_result(gradient);
  if (!kept || gradient.dim() != 2 || !gradient.is_contiguous() || !fills_storage(gradient)) {
    return {};
  }
  const auto lock = lock_results();
  const auto& encoding = kept->parities.encoding;
  return encoding && encoding->columns == gradient.size(1) &&
                 encoding->parity.size(2) == gradient.size(0)
             ? kept->parities
             : GradientParities{};
}

}  // namespace checknn::detail
