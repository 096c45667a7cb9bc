// The integer types of macOS's PCSC.framework, for scripts/for-macos. Unlike
// pcsc-lite's on Linux, they have 32 bits, which is what a build has to get right.
#pragma once
#include <stdint.h>

typedef int32_t LONG;
typedef uint32_t DWORD;
typedef uint8_t BYTE;
