// Package wheel provides timers for programs that keep very many of them. It
// is a hierarchical timing wheel: starting and stopping a timer take constant
// time, and time jumps from one occupied slot to the next without empty ticks.
//
// A [Wheel] has a clock and runs callbacks. A [Map] keeps values that expire on
// a Wheel. A [Queue] is the same algorithm with no clock, lock or goroutine, for
// event loops and simulations.
//
// The package imports the standard library only.
package wheel
