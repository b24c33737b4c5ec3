#pragma once

// The one table of checksums. It finds what is kept about a tensor from its storage, whoever holds
// it and by whatever view. An entry never keeps its storage alive, and goes soon after that does.
//
// A storage holds either stored tensors (parameters, buffers and an optimizer's state), which
// belong to their layers' guards, or a result, which belongs to the table.

#include <memory>
#include <mutex>

#include "checknn/kernels/encoding.h"
#include "checknn/monitor/report.h"
#include "checknn/tensors/identity.h"

namespace checknn::detail {

class Guard;
class Stored;

// False if the table has nothing on this tensor's storage. It takes no lock, and so is now and then
// true of an unrelated tensor. Nothing that a program could notice may depend on it alone.
bool may_be_followed(const at::Tensor& tensor);
bool is_followed(const at::Tensor& tensor);

struct Holder {
  std::shared_ptr<Guard> guard;
  Stored* stored = nullptr;
  at::Tensor whole;  // The stored tensor.
};

// The stored tensors that share memory with `part`: several, if weights are tied.
c10::SmallVector<Holder, 1> holders_of(const at::Tensor& part, bool with_resting = false);
// Without their tensors. A guard that is on its way out is null.
std::vector<Holder> all_holders();
// Whether any stored tensor holds all of `part`, or this one does. Safe to call under any lock.
bool is_held(const at::Tensor& part, const Stored* by = nullptr);

// A Stored's place in the table.
class Listing {
 public:
  Listing() = default;
  Listing(const Listing&) = delete;
  Listing& operator=(const Listing&) = delete;
  ~Listing() { withdraw(); }

  void place(Guard& guard, Stored& stored, const at::Tensor& tensor);
  void withdraw();

 private:
  const c10::StorageImpl* storage_ = nullptr;
  Span span_;
};

// The parities of a weight's gradient, δᵀ(YΓᵀ), as its check verified them.
struct GradientParities {
  std::shared_ptr<Encoding> encoding = nullptr;
  int64_t additions = 0;  // Of further gradients, each of which rounded the sum.
};

// The checksums of a storage that operators have written: page by page, or on a device for the one
// dense tensor that was written last.
struct ResultChecksums {
  const Bytes data;
  // Whether the storage began as a result. Otherwise anyone may have had its address before.
  const bool is_known_from_start;
  Checksums checksums = {};
  // On a device: where that tensor lies, and its ValueSums. A write makes a new entry.
  Span span = {};
  at::Tensor sums = {};
  std::atomic<bool> is_overwritten = false;
  std::atomic<bool> is_reported = false;  // Or accepted. Then no later reader reports it.

  // `lock_results` guards the rest.
  c10::SmallVector<bool, 64> is_taken = {};  // For each page.
  int64_t writers = 0;                       // That are at work on it now.
  int64_t writes = 0;                        // That have begun.
  int64_t unscoped_uses = 0;                 // Since the last checked write.
  bool is_shared_with_collective = false;
  GradientParities parities = {};

  // If it is a weight in another type, as autocast makes them: that weight's name, and the tensor.
  std::optional<std::pair<std::string, Identity>> cast = {};
  bool has_been_multiplied = false;

  // The latest writer, or else the reader that may have saved it for the backward pass.
  std::string_view op = {};
  std::weak_ptr<Guard> guard = {};
  Stage stage = Stage::forward;
  bool was_only_read = false;
  c10::ScalarType dtype = at::kByte;
  // Single floats have been written through a view of integers, and the checksums left as they
  // were.
  std::atomic<bool> has_integer_writes = false;
};

using SharedResult = std::shared_ptr<ResultChecksums>;

std::unique_lock<std::mutex> lock_results();
// The program has asked for the storage's address. Gives the number of its values if it is a result
// that no operator has written.
int64_t note_lent(const c10::StorageImpl* storage);
bool is_lent(const c10::StorageImpl* storage);  // Expects the lock to be held.
// Null if there are none, or the storage has been given other memory since.
SharedResult find_result(const at::Tensor& tensor);
// The same, or new ones without any page. Null for the storage of a stored tensor.
SharedResult find_or_add_result(const at::Tensor& tensor, bool is_known_from_start);

// The same for results whose checksums are on a device. There are few, and in most programs none.
SharedResult find_device_result(const at::Tensor& tensor);
// Null drops them. It does nothing for the storage of a stored tensor.
void set_device_result(const at::Tensor& tensor, SharedResult result);
Bytes bytes_of_storage(const at::Tensor& tensor);

}  // namespace checknn::detail
