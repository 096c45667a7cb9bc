package hosts

import (
	"context"
	"errors"
	"sync"
	"time"

	"hwagent/internal/nodes"
)

const (
	// freshFor spares a second search the wait.
	freshFor = time.Minute
	// A root gets the time for a PIN too.
	rootPatience, leafPatience = 2 * time.Minute, 30 * time.Second
	// atOnce is about as many tsh runs as one card keeps busy.
	atOnce = 4
)

// Renew returns, for each list, why it could not be renewed, or nil. lists has the roots first. If
// one fails, as when the PIN is refused, its leaves are not tried.
func Renew(ctx context.Context, lists []nodes.List, progress func(done int)) []error {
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
			ofRoot[proxy] = renew(ctx, l, rootPatience)
			finish(i, ofRoot[proxy])
		case ofRoot[proxy] != nil:
			finish(i, ofRoot[proxy])
		default:
			room <- struct{}{}
			leaves.Go(func() {
				finish(i, renew(ctx, l, leafPatience))
				<-room
			})
		}
	}
	leaves.Wait()
	return problems
}

func renew(ctx context.Context, l nodes.List, patience time.Duration) error {
	if time.Since(l.Renewed()).Abs() < freshFor {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	err := l.Renew(ctx)
	if err != nil && ctx.Err() != nil {
		return errors.New("the cluster has not answered in time")
	}
	return err
}
