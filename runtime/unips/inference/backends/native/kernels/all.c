/* The UNet's ops on one channels-last fp32 image, compiled as one unit so that every helper can be inlined.
 *
 * Each kernel works in blocks that stay in the cache, and ends by applying a chain of pixelwise ops to the block.
 * No result depends on the number of threads. The kernels are called from ops.py and backward.py.
 * They use the vector extensions of GCC and Clang. Never add -ffast-math to compile_flags.txt: `exponential` rounds by
 * adding a constant and subtracting it again.
 */

#include "vectors.h"
#include "system.h"
#include "cpu.h"
#include "threads.h"
#include "activations.h"
#include "multiply.h"
#include "chain.h"
#include "convolution.h"
#include "transforms.h"
#include "winograd.h"
#include "injection.h"
#include "attention.h"
#include "layout.h"
#include "backward.h"
