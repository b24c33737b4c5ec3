#pragma once

// What differs, but for the rules' tolerances, between the CPU, whose memory we read, and other
// devices, which are checked by screens that run there, and give their verdicts late. `backends/`
// has the two implementations.

#include <span>

#include "checknn/kernels/encoding.h"
#include "checknn/monitor/coverage.h"
#include "checknn/tensors/edits.h"
#include "checknn/tensors/table.h"

namespace checknn::detail {

class Call;
struct Coded;
struct Comparison;
struct Guarded;
struct ResultRead;

using Holders = std::vector<Holder>;

// The checksums of a tensor on a device, which are kept there. Both methods wait for it.
class DeviceChecksums {
 public:
  virtual ~DeviceChecksums() = default;

  virtual bool match(const at::Tensor& tensor) const = 0;
  // The bytes that the tensor had. Where they cannot be restored, they differ from `now`.
  virtual std::vector<std::byte> original_of(Bytes now) const = 0;
};

class Backend {
 public:
  virtual ~Backend() = default;

  static const Backend& of(c10::Device device);
  static const Backend& of(const at::Tensor& tensor) { return of(tensor.device()); }

  // Whether any verdict is still due. It takes no lock.
  static bool has_pending_checks();
  // Waits for this thread's verdicts, and acts on them. It raises the first fault that is fatal.
  static void synchronize(bool before_step = false);
  // Before an operator writes this tensor: gives the pending checks that need it a copy.
  static void before_write(const at::Tensor& target);
  // Before an operator copies this tensor to the host. No value leaves a device, for a checkpoint
  // say, while its verdict is due. Only a copy that does not wait itself may, unless of a weight.
  static void before_copy_to_host(const at::Tensor& source, bool is_non_blocking);
  // Verifies those of these results that have checksums on a device, in a few launches.
  static void verify_on_devices(const std::vector<ResultRead>& results);

  // Whether work is being recorded for a graph, so that nothing may wait for it.
  virtual bool is_capturing(c10::Device /*device*/) const { return false; }

  // Runs a call and checks its results. Says how.
  virtual CheckMethod check(Call& call) const = 0;

  // Whether checksums follow each operator's writes. Otherwise results get no pages, and a stored
  // tensor gets new ones at its next use.
  virtual bool follows_writes() const = 0;
  // Null if the host takes its own.
  virtual std::shared_ptr<const DeviceChecksums> checksum(const at::Tensor& tensor) const = 0;
  // Verifies a stored tensor, or at least these parts of it, and acts by its guard's policy.
  virtual void verify(const Holder& holder, const Circumstances& circumstances,
                      std::span<const Span> parts = {}) const = 0;
  // Takes the values of stored tensors as right.
  virtual void accept(const Holders& holders) const = 0;

  // An optimizer's step. Parameters are checked in groups of up to this many bytes, laid end to
  // end. With zero, each is checked by itself, as a matrix.
  virtual int64_t group_bytes() const = 0;
  // The parities of formula(x, y), or without a formula of x.
  virtual Encoding encode(const at::Tensor& x, const Code& code, const Formula* formula = nullptr,
                          const at::Tensor& y = {}) const = 0;
  // These take one tensor for each parameter of a group.
  virtual Coded encode_stored(const Holders& holders, bool needs_values) const = 0;
  // A backend may encode `formula` on the way: of the gradients, or of the second list and the
  // last.
  virtual Coded encode_gradients(const std::vector<at::Tensor>& gradients, const Code& code,
                                 bool needs_values,
                                 const std::optional<Formula>& formula) const = 0;
  virtual std::vector<Coded> accept_and_encode(const std::vector<Holders>& lists,
                                               const std::optional<Formula>& formula) const = 0;
  // Whether a stored tensor is as its checksums say. None if we would have to wait to know.
  virtual std::optional<bool> is_unchanged(const Holder& holder) const = 0;
  // Compares what a step should have left with what it has, and acts by the policy.
  virtual void compare(const std::vector<Guarded>& parameters,
                       const std::vector<Comparison>& comparisons) const = 0;
};

}  // namespace checknn::detail
