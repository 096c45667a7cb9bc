package nodes

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

const (
	// recentFor spares a second search the wait.
	recentFor = time.Minute
	// A root gets the time for a PIN too.
	rootPatience, leafPatience = 2 * time.Minute, 30 * time.Second
	// atOnce is about as many tsh runs as one card keeps busy.
	atOnce = 4
)

// Fetch refreshes a root's list, even if that needs the PIN or a touch, and then the lists of its
// leaves among all. The leaves are left to the background if they need no prompt. Otherwise they
// get a few seconds, during which the card still remembers the touch.
func Fetch(ctx context.Context, root List, all []List) error {
	if err := refreshUnlessRecent(ctx, root, rootPatience); err != nil {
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

// RefreshAll refreshes the lists, and returns an error or nil for each. lists has the roots first.
// If a root fails, as when the user cancels the PIN prompt, its leaves are not tried.
func RefreshAll(ctx context.Context, lists []List, progress func(done int)) []error {
	return refreshEach(ctx, lists, refreshUnlessRecent, progress)
}

// RefreshAllUnattended is RefreshAll for the lists that need no PIN and no touch. The others stay as they are, which is no error.
func RefreshAllUnattended(ctx context.Context, lists []List) []error {
	ifUnattended := func(ctx context.Context, l List, patience time.Duration) error {
		if !l.IsUnattended(ctx) {
			return nil
		}
		return refreshUnlessRecent(ctx, l, patience)
	}
	return refreshEach(ctx, lists, ifUnattended, func(int) {})
}

// A refreshFunc refreshes one list, and gives up after patience.
type refreshFunc func(ctx context.Context, l List, patience time.Duration) error

func refreshEach(ctx context.Context, lists []List, refreshOne refreshFunc, progress func(done int)) []error {
	problems := make([]error, len(lists))
	ofRoot := make(map[string]error) // by proxy
	var mu sync.Mutex
	done := 0
	finish := func(i int, err error) {
		mu.Lock()
		defer mu.Unlock()
		problems[i] = err
		done++
		if lists[i].Cluster.IsLeaf() { // while a root is asked, the terminal may be the PIN prompt's
			progress(done)
		}
	}

	var leaves sync.WaitGroup
	room := make(chan struct{}, atOnce)
	for i, l := range lists {
		proxy := l.Cluster.ProxyHost()
		switch {
		case !l.Cluster.IsLeaf():
			ofRoot[proxy] = refreshOne(ctx, l, rootPatience)
			finish(i, ofRoot[proxy])
		case ofRoot[proxy] != nil:
			finish(i, ofRoot[proxy])
		default:
			room <- struct{}{}
			leaves.Go(func() {
				finish(i, refreshOne(ctx, l, leafPatience))
				<-room
			})
		}
	}
	leaves.Wait()
	return problems
}

func refreshUnlessRecent(ctx context.Context, l List, patience time.Duration) error {
	if time.Since(l.Refreshed()).Abs() < recentFor {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	err := l.Refresh(ctx)
	if err != nil && ctx.Err() != nil {
		return errors.New("the cluster has not answered in time")
	}
	return err
}
