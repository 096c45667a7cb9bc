// Package faketime runs tests on the clock of testing/synctest. It is not shipped.
package faketime

import (
	"runtime"
	"testing"
	"testing/synctest"
)

// Test is like synctest.Test, but runs on one CPU in builds where two would crash the race
// detector. That limit applies to the whole process, so a test that calls it must not be parallel.
func Test(t *testing.T, test func(*testing.T)) {
	t.Helper()
	if timersShareRaceState {
		before := runtime.GOMAXPROCS(1)
		defer runtime.GOMAXPROCS(before)
	}
	synctest.Test(t, test) //nolint:forbidigo // the one call
}
