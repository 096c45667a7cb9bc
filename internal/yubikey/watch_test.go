package yubikey

import (
	"testing"
	"time"
)

func TestTheReadersAreListedAgainOnlyAfterAChange(t *testing.T) {
	const soon, seldom = 10 * time.Second, time.Hour
	for _, c := range []struct{ timeout, took, want time.Duration }{
		{0, time.Millisecond, soon}, // The readers are new.
		{soon, time.Second, soon},
		{soon, soon - time.Millisecond, seldom},
		{seldom, time.Minute, soon},
		{seldom, seldom, seldom},
	} {
		if got := nextTimeout(c.timeout, c.took); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}
