#include "textflag.h"

// func prefetchOperation(op *Operation)
//
// An interface's second word points to its value. A prefetch never faults.
TEXT ·prefetchOperation(SB), NOSPLIT, $0-8
	MOVQ       op+0(FP), AX
	MOVQ       8(AX), AX
	PREFETCHT0 (AX)
	RET
