// Package faketime runs tests on the clock of testing/synctest. It is not shipped.
package faketime

import (
	"runtime"
	"testing"
	"testing/synctest"
)

// Test is synctest.Test, on one CPU where two would crash the race detector.
// That limit is the whole process's, so a test that calls it must not be parallel.
func Test(t *testing.T, test func(*testing.T)) {
	t.Helper()
	if timersShareRaceState {
		before := runtime.GOMAXPROCS(1)
		defer runtime.GOMAXPROCS(before)
	}
	synctest.Test(t, test) //nolint:forbidigo // the one call
}
