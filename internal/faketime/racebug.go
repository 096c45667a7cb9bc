//go:build race && !go1.27

package faketime

// Under synctest, a timer that is due at once fires on the thread that has set it. Go 1.26 gives
// all such threads one state of the race detector's, and two at a time corrupt it: the test dies
// of SIGSEGV. Go 1.27 keeps a state for each CPU, so this package can go when go.mod asks for that.
const timersShareRaceState = true
