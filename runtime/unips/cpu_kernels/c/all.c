/* All the kernels, compiled as one unit so that every helper can be inlined.
 *
 * The UNet's ops take one channels-last fp32 image. Each works in blocks that stay in the cache, and ends by applying a
 * chain of pixelwise ops to the block. No result depends on the number of threads. They are called from
 * inference/backends/native/. The steps around the network take planar images, and are called through planar.py.
 *
 * They use the vector extensions of GCC and Clang. Never add -ffast-math to compile_flags.txt: `exponential` rounds by
 * adding a constant and subtracting it again.
 */

#include "vectors.h"
#include "system.h"
#include "cpu.h"
#include "threads.h"
#include "activations.h"
#include "pixels.h"
#include "bf16.h"
#include "multiply.h"
#include "weights.h"
#include "im2col.h"
#include "chain.h"
#include "convolution.h"
#include "sources.h"
#include "transforms.h"
#include "winograd.h"
#include "attention.h"
#include "layout.h"
#include "backward.h"
#include "legacy.h"

#include "strips.h"
#include "repair.h"
#include "fusion.h"
#include "remap.h"
#include "rounding.h"
#include "gaps.h"
#include "measuring.h"
