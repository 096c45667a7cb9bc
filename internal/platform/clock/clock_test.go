package clock

import (
	"reflect"
	"testing"
	"time"
)

// withWallClockBack returns the current time with only its wall clock reading moved back. It needs
// reflection, because package time cannot move one reading without the other, as sleep does.
func withWallClockBack(t *testing.T, by time.Duration) time.Time {
	now := time.Now()
	moved := now.Add(-by)
	monotonic := func(at *time.Time) *int64 {
		return (*int64)(reflect.ValueOf(at).Elem().FieldByName("ext").Addr().UnsafePointer())
	}
	*monotonic(&moved) = *monotonic(&now)
	if now.Sub(moved) != 0 || now.Round(0).Sub(moved.Round(0)) != by {
		t.Fatal("time.Time has another layout")
	}
	return moved
}

func TestSince(t *testing.T) {
	if got := Since(withWallClockBack(t, time.Hour)); got < time.Hour {
		t.Errorf("an hour of sleep counts as %v", got)
	}
	if got := Since(withWallClockBack(t, -2*time.Hour).Add(-time.Hour)); got < time.Hour {
		t.Errorf("with the clock set back, an hour counts as %v", got)
	}
}

func TestSleepIsDetectedByEitherClock(t *testing.T) {
	var s SleepDetector
	for i, step := range []struct {
		timeAsleep, wallAhead time.Duration
		want                  bool
	}{
		{time.Hour, 0, false},
		{time.Hour, 0, false},
		{2 * time.Hour, 0, true},
		{2 * time.Hour, time.Minute, true},
		{2 * time.Hour, time.Minute, false},
		{2 * time.Hour, 0, false},
		{3 * time.Hour, -time.Hour, true},
	} {
		if got := s.slept(step.timeAsleep, withWallClockBack(t, -step.wallAhead)); got != step.want {
			t.Errorf("step %d: got %t", i, got)
		}
	}
	var detector SleepDetector
	detector.Slept()
	time.Sleep(minSleep + 100*time.Millisecond)
	if detector.Slept() {
		t.Error("time awake counts as sleep")
	}
}
