package faketime

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// With synctest.Test itself, this crashes Go 1.26's race detector.
func TestTimersThatAreDueAtOnce(t *testing.T) {
	const setters, each = 4, 100
	cpus := runtime.GOMAXPROCS(0)
	for range 300 {
		Test(t, func(t *testing.T) {
			var fired atomic.Int32
			var setting sync.WaitGroup
			for range setters {
				setting.Go(func() {
					for range each {
						time.AfterFunc(0, func() { fired.Add(1) })
					}
				})
			}
			setting.Wait()
			synctest.Wait()
			if got := fired.Load(); got != setters*each {
				t.Fatalf("%d timers have fired, want %d", got, setters*each)
			}
		})
	}
	if got := runtime.GOMAXPROCS(0); got != cpus {
		t.Errorf("later tests get %d CPUs, want %d", got, cpus)
	}
}
