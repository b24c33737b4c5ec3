#pragma once

// One operator's reads and writes, as the checksums see them. What it reads is verified, and what
// it writes gets new checksums. On a device, the screens do that (`backends/at_rest.h`).

#include "checknn/tensors/guard.h"
#include "checknn/tensors/result_damage.h"
#include "checknn/tensors/results.h"

namespace checknn::detail {

struct Write {
  at::Tensor target;
  bool overwrites = false;  // What the target held makes no difference.
  bool is_single = false;   // It reaches one element.
  bool is_done = false;     // It was not announced, and has been seen only afterwards.
  bool ends_later = false;  // As a collective's does.
};

class Access {
 public:
  enum class Kind : uint8_t {
    checked,      // Its results get checksums.
    unchecked,    // It renews those that it finds, and adds none.
    passed_over,  // By sampling, say. It verifies no result, and drops the checksums that it
                  // spoils.
  };

  Access(Kind kind, Reader reader) : kind_(kind), reader_(std::move(reader)) { ++open_; }
  Access(const Access&) = delete;
  Access& operator=(const Access&) = delete;
  ~Access();

  static bool is_open() { return open_ > 0; }  // On this thread.
  Reader& reader() { return reader_; }

  // Before the operator runs. Verifies the targets, so that no fault becomes part of a write.
  void write_all(c10::ArrayRef<Write> writes);
  // The same for one, but on a device it verifies nothing.
  void write(const Write& write);
  // Verifies an operand, or these parts of its storage, at once.
  void read_now(const at::Tensor& operand, std::span<const Span> parts = {});
  // Leaves that to `verify_reads`, which covers the time for which the operator runs too.
  void read(const at::Tensor& operand, std::span<const Span> parts = {});
  // Excuses the requests for an operand's address until the end. Reads and writes do so anyway.
  // Says whether the address is watched now.
  bool watch_again(const at::Tensor& tensor);
  // Gives checksums to an operand that has none, and that autograd may save.
  void keep_for_backward(const at::Tensor& operand);
  // It adds one gradient to another, so their parities are added too.
  void add_parities(const at::Tensor& total, const at::Tensor& increment);

  // After it has run. From here on, the kernels that check it hash its tensors on their way.
  void begin_hashing(c10::ArrayRef<at::Tensor> results);
  // For when a result is about to be mended, or a verdict rests on the operands as they are now.
  void start_over();
  void keep_parities(const at::Tensor& gradient, std::shared_ptr<Encoding> encoding);
  // True if an operand has been restored, so that the operator must run again.
  [[nodiscard]] bool verify_reads();
  // The checksums on devices that its writes have ended.
  struct Overwritten {
    at::Tensor target;
    SharedResult result;
    bool was_private;
  };
  std::span<const Overwritten> overwritten() const { return overwritten_; }
  // Once the results are final. Gives how many of their values are now guarded.
  int64_t finish();

 private:
  struct Read {
    at::Tensor operand;
    SharedResult result;
    Hasher hasher;
    bool is_private;
    bool is_partial;
  };

  struct Written {
    at::Tensor target;
    SharedResult result;
    c10::SmallVector<Span, 1> spans = {};
    int64_t write_number = -1;  // Stays so if it shares the storage with another writer.
    bool is_renewed = false;
    bool was_only_read = false;
    GradientParities parities = {};
    std::optional<Hasher> hasher = std::nullopt;
  };

  struct StoredWrite {
    Holder holder;
    c10::SmallVector<Span, 1> parts;  // None if its checksums cannot follow.
    bool will_be_announced;
  };

  bool is_worth_following(ResultChecksums& result) const;
  std::optional<Read> begin_read(const at::Tensor& operand, std::span<const Span> parts);
  bool end_read(Read& read);
  Written& open(const at::Tensor& target, const SharedResult& result);
  void close(Written& written, bool has_checksums);
  void write_stored(const Write& write);
  void renew_stored();
  void drop_device_result(const Write& write);

  static inline thread_local int open_ = 0;
  Kind kind_;
  Reader reader_;
  c10::SmallVector<Read, 2> reads_;
  c10::SmallVector<Written, 1> written_;
  c10::SmallVector<StoredWrite, 1> stored_;
  c10::SmallVector<at::Tensor, 4> watched_;        // Kernels take addresses, and we excuse that.
  c10::SmallVector<at::Tensor, 1> without_pages_;  // Results.
  std::vector<Overwritten> overwritten_;
  std::optional<Hashers> hashers_;
  const ResultChecksums* upset_ = nullptr;
  int64_t guarded_values_ = 0;
};

}  // namespace checknn::detail
