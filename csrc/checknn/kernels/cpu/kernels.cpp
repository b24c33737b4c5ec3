// Compiled once for each instruction set, with CPU_CAPABILITY naming it.

#include "checknn/kernels/cpu/digest.h"
#include "checknn/kernels/cpu/elementwise.h"
#include "checknn/kernels/cpu/project.h"

namespace checknn::detail::CPU_CAPABILITY {

extern constinit const Simd kernels{.name = CHECKNN_KERNELS_NAME,
                                    .project = project,
                                    .combine = combine,
                                    .compare = compare,
                                    .digest = digest};

}  // namespace checknn::detail::CPU_CAPABILITY
