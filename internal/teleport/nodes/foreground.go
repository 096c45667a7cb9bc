package nodes

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

const (
	// A list younger than recentFor is not refreshed, so that a second search does not have to wait.
	recentFor = time.Minute
	// rootTimeout is longer than leafTimeout, because it includes the time to enter the PIN.
	rootTimeout = 2 * time.Minute
	leafTimeout = 30 * time.Second
	// maxConcurrent limits the runs of tsh at one time. It is about as many as one card can keep busy.
	maxConcurrent = 4
)

// Fetch refreshes a root's list, even if that needs the PIN or a touch, and then the lists of its
// leaves among all. The leaves are left to the background if they need no prompt. Otherwise they
// get a few seconds, during which the card still remembers the touch.
func Fetch(ctx context.Context, root List, all []List) error {
	if err := refreshUnlessRecent(ctx, root, rootTimeout); err != nil {
		return err
	}
	if root.IsUnattended(ctx) {
		root.StartRefresh()
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	leaves := slices.DeleteFunc(slices.Clone(all), func(l List) bool { return !l.Cluster.IsLeafOf(root.Cluster) })
	RefreshAll(ctx, leaves, func(int) {}) // A leaf may be offline, which `hwagent hosts` reports.
	return nil
}

// RefreshAll refreshes the lists, and returns an error or nil for each. The roots must come first in lists. If a
// root fails, as when the user cancels the PIN prompt, its leaves are not tried.
func RefreshAll(ctx context.Context, lists []List, progress func(done int)) []error {
	return refreshEach(ctx, lists, refreshUnlessRecent, progress)
}

// RefreshAllUnattended is like RefreshAll, but skips the lists that need the PIN or a touch. A skipped list has
// no error.
func RefreshAllUnattended(ctx context.Context, lists []List) []error {
	ifUnattended := func(ctx context.Context, l List, timeout time.Duration) error {
		if !l.IsUnattended(ctx) {
			return nil
		}
		return refreshUnlessRecent(ctx, l, timeout)
	}
	return refreshEach(ctx, lists, ifUnattended, func(int) {})
}

// A refreshFunc refreshes one list, and gives up after timeout.
type refreshFunc func(ctx context.Context, l List, timeout time.Duration) error

func refreshEach(ctx context.Context, lists []List, refreshOne refreshFunc, progress func(done int)) []error {
	errs := make([]error, len(lists))
	rootErrs := make(map[string]error) // The key is the proxy's host.
	var mu sync.Mutex
	done := 0
	finish := func(i int, err error) {
		mu.Lock()
		defer mu.Unlock()
		errs[i] = err
		done++
		if lists[i].Cluster.IsLeaf() { // While roots are refreshed, a PIN prompt may be using the terminal.
			progress(done)
		}
	}

	var leaves sync.WaitGroup
	slots := make(chan struct{}, maxConcurrent)
	for i, l := range lists {
		proxy := l.Cluster.ProxyHost()
		switch {
		case !l.Cluster.IsLeaf():
			rootErrs[proxy] = refreshOne(ctx, l, rootTimeout)
			finish(i, rootErrs[proxy])
		case rootErrs[proxy] != nil:
			finish(i, rootErrs[proxy])
		default:
			slots <- struct{}{}
			leaves.Go(func() {
				finish(i, refreshOne(ctx, l, leafTimeout))
				<-slots
			})
		}
	}
	leaves.Wait()
	return errs
}

func refreshUnlessRecent(ctx context.Context, l List, timeout time.Duration) error {
	if time.Since(l.Refreshed()).Abs() < recentFor {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	err := l.Refresh(ctx)
	if err != nil && ctx.Err() != nil {
		return errors.New("the cluster did not answer in time")
	}
	return err
}
