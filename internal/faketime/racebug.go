//go:build race && !go1.27

package faketime

// timersShareRaceState is true for the builds that have this bug. Under synctest, a timer that is
// due at once fires on the thread that has set it. Go 1.26 gives all such threads the same race
// detector state, and two at a time corrupt it, so that the test dies of SIGSEGV. Go 1.27 keeps a
// state for each CPU, so this package can be removed once go.mod requires that version.
const timersShareRaceState = true
