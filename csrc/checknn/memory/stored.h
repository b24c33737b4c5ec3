#pragma once

#include <c10/util/FunctionRef.h>

#include <memory>
#include <mutex>

#include "checknn/kernels/encoding.h"
#include "checknn/memory/memory.h"
#include "checknn/memory/samples.h"

namespace checknn::detail {

// Which matrix is made from a stored tensor before it is encoded.
enum class Arrangement : uint8_t {
  rows,      // As it is stored. A Linear's backward product and the update check share this one.
  forward,   // For the forward product.
  backward,  // For a convolution's backward product.
};

using MakeMatrices = c10::function_ref<Matrices()>;

// What is kept to guard one long-lived tensor, such as a weight: it follows deliberate edits and
// exposes accidental ones. It holds no reference to the tensor. Safe to share among threads.
class Stored {
 public:
  struct Circumstances {
    bool repair = false;
    bool sibling_rewritten = false;  // The layer's other tensor has just been rewritten.
    bool before_step = false;        // The update that we expect is known not to have come yet.
  };

  struct Outcome {
    bool stale = false;      // The parities kept until now did not describe the tensor.
    bool restored = false;   // The tensor's values were put right.
    bool rewritten = false;  // An unannounced edit was accepted.
    std::optional<Report> report;
  };

  explicit Stored(std::string name) : name_(std::move(name)) {}
  const std::string& name() const { return name_; }

  // Takes the tensor's values as right.
  void adopt(const at::Tensor& tensor);
  // Notices announced edits and gross changes, in constant time unless it finds one.
  Outcome follow(const at::Tensor& tensor, const Circumstances& circumstances);
  // Verifies every bit of the tensor and of all that is kept about it.
  Outcome audit(const at::Tensor& tensor, const Circumstances& circumstances);

  // Goes on with an audit for about `budget` bytes, and subtracts what it read.
  Outcome scrub(const at::Tensor& tensor, const Circumstances& circumstances, int64_t& budget);
  bool is_scrubbed() const;
  void restart_scrub();

  bool is_current(const at::Tensor& tensor) const;
  // Whether it is the tensor that we follow, edited or not, or we follow none.
  bool may_follow(const at::Tensor& tensor) const;
  bool has_same_values(const at::Tensor& tensor) const;

  // The parities of `part`, a view of `tensor`, made once. Null if they would have to be made now,
  // but the tensor no longer matches its checksums.
  std::shared_ptr<const Encoding> encoding(const at::Tensor& tensor, const at::Tensor& part,
                                           Arrangement arrangement, const Code& code,
                                           MakeMatrices make);
  // Adopts the tensor and encodes its rows, and again any other parities that have been in use.
  std::shared_ptr<const Encoding> adopt_and_encode(const at::Tensor& tensor, const Code& code,
                                                   MakeMatrices make);

  // A gradient exists, so an optimizer that announces nothing may change any part of the tensor.
  void expect_update(const at::Tensor& gradient = {});
  // An optimizer with checks of its own holds the tensor.
  void attend() { attended_ = true; }
  bool is_attended() const { return attended_; }

  // While sealed, only `adopt` accepts a change.
  void seal(const at::Tensor& tensor);
  void unseal();
  bool is_sealed() const;
  // A seal as it is copied and pickled: it binds to the next tensor with these very bits.
  std::optional<Checksums> export_seal() const;
  void import_seal(Checksums checksums);

  std::vector<std::span<std::byte>> memory();

 private:
  struct Key {
    Arrangement arrangement;
    Code code;
    std::array<int64_t, 5> geometry;

    Key(const at::Tensor& part, Arrangement arrangement, const Code& code);
    bool operator==(const Key&) const = default;
  };

  struct Kept {
    Key key;
    std::shared_ptr<Encoding> encoding;
    uint64_t hash;
    std::optional<Matrices::Shape> shape;
  };

  // These expect the lock to be held.
  void take(const at::Tensor& tensor);
  void bind(const at::Tensor& tensor, const Memory& memory);
  std::shared_ptr<const Encoding> keep(const Key& key, const at::Tensor& tensor,
                                       const Matrices& matrices, Hasher* hasher = nullptr);
  Outcome examine(const at::Tensor& tensor, const Circumstances& circumstances);
  Outcome judge(const at::Tensor& tensor, const Memory& memory, const std::vector<int64_t>& damaged,
                const Circumstances& circumstances);
  bool are_parities_sound();
  Report make_report(Report report, std::string_view advice) const;

  std::string name_;
  std::atomic<bool> attended_ = false;

  mutable std::mutex mutex_;
  std::optional<Identity> identity_;
  Checksums checksums_;
  Samples samples_;
  std::vector<Kept> kept_;
  bool sealed_ = false;
  bool expects_update_ = false;
  bool gradient_is_dense_ = false;
  bool just_taken_ = false;
  int64_t next_page_ = 0;
};

}  // namespace checknn::detail
