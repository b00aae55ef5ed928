#include "textflag.h"

// func storeRelease(addr *uint32, value uint32)
//
// On amd64 an ordinary store is atomic, and no earlier load or store moves past
// it.
TEXT ·storeRelease(SB), NOSPLIT, $0-12
	MOVQ addr+0(FP), AX
	MOVL value+8(FP), BX
	MOVL BX, (AX)
	RET
