#include "checknn/tensors/access.h"

#include <ATen/ATen.h>

#include "checknn/tensors/exposure.h"

namespace checknn::detail {
namespace {

// A program may use a result for ever outside of any scope, and must not pay for ever. This many
// reads and writes are enough for a loss, and for a gradient to be unscaled, logged and clipped.
constexpr int64_t kMostUnscopedUses = 8;
constexpr int64_t kMostUnscopedUsesOfGradient = 64;

// Expects the lock to be held.
void set_taken(ResultChecksums& result, const Hasher::Pages& pages, bool is_taken) {
  for (size_t i = 0; i < pages.chosen.size(); ++i) {
    bool& page = result.is_taken[pages.first + i];
    page = pages.chosen[i] ? is_taken : page;
  }
}

// One float of many, written through a view of integers, may be a simulated upset.
bool note_if_upset(const Write& write, ResultChecksums& result) {
  const bool may_be = write.is_single && c10::isFloatingType(result.dtype) &&
                      c10::isIntegralType(write.target.scalar_type(), /*includeBool=*/false) &&
                      result.data.size() > c10::elementSize(result.dtype);
  if (may_be) {
    result.has_integer_writes = true;
  }
  return may_be;
}

}  // namespace

// NOLINTNEXTLINE(*-exception-escape): after a failure, `after_write` only marks the tensor.
Access::~Access() {
  hashers_.reset();
  for (Written& written : written_) {
    close(written, /*has_checksums=*/false);
  }
  renew_stored();
  std::ranges::for_each(watched_, watch_address);
  --open_;
}

bool Access::watch_again(const at::Tensor& tensor) {
  if (is_address_watched(tensor) && !reader_.is_foreign) {
    watched_.push_back(tensor);
  }
  return is_address_watched(tensor);
}

// Expects the lock to be held.
bool Access::is_worth_following(ResultChecksums& result) const {
  const auto most =
      result.stage == Stage::forward ? kMostUnscopedUses : kMostUnscopedUsesOfGradient;
  return reader_.guard != nullptr ||
         (!result.guard.expired() &&
          (reader_.stage == Stage::backward || ++result.unscoped_uses <= most));
}

std::optional<Access::Read> Access::begin_read(const at::Tensor& operand,
                                               std::span<const Span> parts) {
  if (!may_be_followed(operand)) {
    return std::nullopt;
  }
  watch_again(operand);
  SharedResult result =
      kind_ == Kind::passed_over || !has_pages(operand) ? nullptr : find_result(operand);
  if (!result || result.get() == upset_) {
    return std::nullopt;
  }
  const auto spans = spans_of(operand, kPageBytes);
  Hasher::Pages pages = pages_of(parts.empty() ? spans : parts);
  const auto lock = lock_results();
  if ((result->was_only_read && reader_.stage != Stage::backward) || !is_worth_following(*result)) {
    return std::nullopt;
  }
  for (size_t i = 0; i < pages.chosen.size(); ++i) {
    pages.chosen[i] = pages.chosen[i] && result->is_taken[pages.first + i];
  }
  return Read{operand, result, Hasher(result->checksums, result->data, Hasher::Job::verify, pages),
              is_private(operand), !parts.empty()};
}

bool Access::end_read(Read& read) {
  if (read.hasher.finish()) {
    return false;
  }
  read.hasher.start_over();
  return examine_result(*read.result, read.hasher.pages(), read.operand, read.is_private, reader_);
}

void Access::read_now(const at::Tensor& operand, std::span<const Span> parts) {
  if (auto read = begin_read(operand, parts)) {
    end_read(*read);
  }
}

void Access::read(const at::Tensor& operand, std::span<const Span> parts) {
  const auto is_same = [&](const Read& read) { return read.operand.is_same(operand); };
  if (std::ranges::none_of(reads_, is_same)) {
    if (auto read = begin_read(operand, parts)) {
      reads_.push_back(std::move(*read));
    }
  }
}

Access::Written& Access::open(const at::Tensor& target, const SharedResult& result) {
  const auto spans = spans_of(target, kPageBytes);
  auto* written = std::ranges::find(written_, result, &Written::result);
  const auto lock = lock_results();
  if (written == written_.end()) {
    written = &written_.emplace_back(Written{target, result});
    ++result->writes;
    written->write_number = result->writers++ == 0 ? result->writes : -1;
    written->is_renewed =
        kind_ == Kind::checked || (kind_ == Kind::unchecked && is_worth_following(*result));
    result->parities = {};
    result->cast.reset();
  }
  written->spans.append(spans);
  set_taken(*result, pages_of(spans), /*is_taken=*/false);
  return *written;
}

void Access::close(Written& written, bool has_checksums) {
  const SharedResult result = std::exchange(written.result, nullptr);
  if (!result) {
    return;
  }
  const auto lock = lock_results();
  --result->writers;
  if (!has_checksums || !written.hasher || written.write_number != result->writes ||
      result->is_shared_with_collective) {
    return;
  }
  set_taken(*result, written.hasher->pages(), /*is_taken=*/true);
  result->parities = std::move(written.parities);
  result->op = reader_.op;
  if (written.hasher->pages().chosen.size() == result->is_taken.size()) {
    result->has_integer_writes = false;
  }
  if (kind_ == Kind::checked) {
    result->unscoped_uses = 0;
    result->guard = reader_.guard->weak_from_this();
    result->stage = reader_.stage;
    result->was_only_read = written.was_only_read;
    result->dtype = written.target.scalar_type();
  }
}

// A write through an operator was meant, however few values it moves. There are two exceptions,
// which programs use to simulate an upset: one to a single element through `.data`, and one through
// a view of another type. A program that cannot call `refresh` must do both at once.
void Access::write_stored(const Write& write) {
  const at::Tensor& target = write.target;
  for (Holder& holder : holders_of(target, /*with_resting=*/true)) {
    const at::Tensor& whole = holder.whole;
    if (holder.guard->is_resting) {
      holder.stored->forget();
      continue;
    }
    const bool is_open = Identity(whole).shares_versions(target);
    const bool is_retyped = c10::toUnderlying(target.scalar_type()) != whole.scalar_type();
    if (holder.guard->is_uninvited
            ? is_retyped && write.is_single
            : is_retyped || (write.is_single && !is_open && whole.numel() > 1)) {
      continue;
    }
    const auto parts =
        has_pages(whole) ? spans_of(target, kPageBytes) : c10::SmallVector<Span, 1>();
    ++holder.stored->history.changes;
    if (!parts.empty() && !write.is_done && (!write.overwrites || target.numel() < whole.numel())) {
      auto outcome = holder.stored->before_write(whole, parts, reader_.op);
      holder.guard->resolve(outcome);
    }
    if (parts.empty() &&
        write.is_done) {  // Its verdict is pending, and may come before the call ends.
      holder.stored->after_write({}, /*will_be_announced=*/false);
    }
    stored_.push_back({std::move(holder), parts, is_open && !write.is_done});
  }
}

void Access::renew_stored() {
  for (const StoredWrite& write : std::exchange(stored_, {})) {
    try {
      write.holder.stored->after_write(write.parts, write.will_be_announced);
    } catch (...) {
      write.holder.stored->after_write({}, /*will_be_announced=*/false);
    }
  }
}

// Any write ends a device result's checksums. If the call is checked, ResultsAtRest makes new ones
// from `overwritten`.
void Access::drop_device_result(const Write& write) {
  const SharedResult result = find_device_result(write.target);
  if (!result || note_if_upset(write, *result)) {
    return;
  }
  set_device_result(write.target, nullptr);
  result->is_overwritten = true;
  overwritten_.push_back({write.target, result, is_private(write.target)});
}

void Access::write_all(c10::ArrayRef<Write> writes) {
  std::vector<ResultRead> on_devices;
  for (const Write& each : writes) {
    if (kind_ != Kind::passed_over && find_device_result(each.target) &&
        !(each.overwrites && fills_storage(each.target))) {
      on_devices.push_back({each.target, reader_});
    }
  }
  if (!on_devices.empty()) {
    Backend::verify_on_devices(on_devices);
  }
  for (const Write& each : writes) {
    write(each);
  }
}

void Access::write(const Write& write) {
  const at::Tensor& target = write.target;
  const bool was_watched = watch_again(target);
  write_stored(write);
  drop_device_result(write);
  const SharedResult known = target.numel() > 0 ? find_result(target) : nullptr;
  const bool is_new = !known && (kind_ == Kind::checked || write.ends_later) && has_pages(target);
  const SharedResult result = is_new ? find_or_add_result(target, was_watched) : known;
  if (result && result->writes > 0 && note_if_upset(write, *result)) {
    upset_ = result.get();
  }
  if (!result || upset_ == result.get()) {
    return;
  }
  if (is_new) {
    watched_.push_back(target);
  } else if (!write.is_done && !(write.overwrites && fills_storage(target))) {
    read_now(target);
  }
  open(target, result);
  if (write.ends_later) {
    const auto lock = lock_results();
    result->is_shared_with_collective = true;
  }
}

void Access::keep_for_backward(const at::Tensor& operand) {
  if (!has_pages(operand)) {
    return;
  }
  const SharedResult known = find_result(operand);
  const SharedResult result =
      known ? known : find_or_add_result(operand, /*is_known_from_start=*/false);
  if (result && (!known || result->was_only_read || result->writes == 0)) {
    open(operand, result).was_only_read = true;
    watched_.append(known ? 0 : 1, operand);
  }
}

void Access::add_parities(const at::Tensor& total, const at::Tensor& increment) {
  GradientParities sum = parities_of_gradient(total);
  const GradientParities added = parities_of_gradient(increment);
  write_all(Write{total});
  if (!sum.encoding || !added.encoding || sum.encoding == added.encoding ||
      sum.encoding->code != added.encoding->code || total.sizes() != increment.sizes() ||
      total.scalar_type() != increment.scalar_type() || written_.empty()) {
    return;
  }
  const Unobserved unobserved;
  sum.encoding->parity.add_(added.encoding->parity);
  sum.encoding->norms.add_(added.encoding->norms);
  sum.additions += added.additions + 1;
  written_.back().parities = std::move(sum);
}

void Access::begin_hashing(c10::ArrayRef<at::Tensor> results) {
  for (const at::Tensor& tensor : kind_ == Kind::checked ? results : c10::ArrayRef<at::Tensor>()) {
    if (!has_pages(tensor)) {
      without_pages_.append(tensor.defined() && tensor.numel() > 0 ? 1 : 0, tensor);
      continue;
    }
    guarded_values_ += tensor.numel();
    // It is an operand's, and so has been dealt with, unless the operator has resized that.
    const auto has_storage = [&](const at::Tensor& other) { return other.is_alias_of(tensor); };
    const bool is_operands = std::ranges::any_of(watched_, has_storage);
    if (const SharedResult known = find_result(tensor);
        known && ((is_operands && known->writes > 0) ||
                  std::ranges::count(written_, known, &Written::result) > 0)) {
      continue;
    }
    if (const SharedResult result = find_or_add_result(tensor, /*is_known_from_start=*/true)) {
      open(tensor, result);
      watched_.push_back(tensor);
    }
  }
  c10::SmallVector<Hasher*, 4> all;
  for (Read& read : reads_) {
    all.push_back(&read.hasher);
  }
  for (Written& written : written_) {
    if (written.is_renewed && has_pages(written.target) &&
        find_result(written.target) == written.result) {
      ResultChecksums& result = *written.result;
      all.push_back(&written.hasher.emplace(result.checksums, result.data, Hasher::Job::take,
                                            pages_of(written.spans)));
    }
  }
  const auto is_small = [](const Hasher* hasher) { return hasher->pages().chosen.size() < 2; };
  all.erase(std::ranges::remove_if(all, is_small).begin(), all.end());
  hashers_.emplace(std::move(all));
}

void Access::start_over() {
  for (Read& read : reads_) {
    // What an operator need not read, such as a masked key, can still spoil its result with a NaN.
    const auto whole = read.is_partial ? begin_read(read.operand, {}) : std::nullopt;
    if (whole && whole->result == read.result) {
      read.hasher = whole->hasher;
    }
    read.hasher.start_over();
  }
  for (Written& written : written_) {
    if (written.hasher) {
      written.hasher->start_over();
    }
  }
}

void Access::keep_parities(const at::Tensor& gradient, std::shared_ptr<Encoding> encoding) {
  for (Written& written : written_) {
    if (written.target.is_same(gradient)) {
      written.parities = {std::move(encoding)};
      return;
    }
  }
}

bool Access::verify_reads() {
  bool has_restored = false;
  for (Read& read : reads_) {
    // The operator may have given its storage other memory.
    has_restored |= find_result(read.operand) == read.result && end_read(read);
  }
  return has_restored;
}

int64_t Access::finish() {
  hashers_.reset();
  for (Written& written : written_) {
    if (written.hasher) {
      written.hasher->finish();
    }
    close(written, /*has_checksums=*/true);
  }
  renew_stored();
  for (const auto& [target, result, was_private] : overwritten_) {
    const SharedResult next = find_device_result(target);
    if (const auto writer =
            next && next->span.holds(result->span) ? nullptr : result->guard.lock()) {
      ++writer->counters().unwatched;
    }
  }
  for (const at::Tensor& tensor : without_pages_) {
    const bool is_guarded = find_device_result(tensor) || is_held(tensor);
    guarded_values_ += is_guarded ? tensor.numel() : 0;
    reader_.guard->counters().unwatched += is_guarded ? 0 : 1;
  }
  return guarded_values_;
}

}  // namespace checknn::detail
