package cardcheck

import (
	"context"
	"testing"

	"github.com/awnumar/memguard"
)

// A countingCard accepts every PIN.
type countingCard struct {
	device
	tries, verifies int
}

func (c *countingCard) Tries() (int, error) { return c.tries, nil }

func (c *countingCard) Verify([]byte) error {
	c.verifies++
	return nil
}

func TestVerifySendsThePINOnlyWhenSafe(t *testing.T) {
	interrupted, cancel := context.WithCancel(t.Context())
	cancel()
	pin := memguard.NewBufferFromBytes([]byte("246810"))
	defer pin.Destroy()
	for name, c := range map[string]struct {
		ctx             context.Context
		tries, verifies int
	}{
		"with two tries left":              {t.Context(), 2, 1},
		"after Ctrl-C":                     {interrupted, 3, 0},
		"tries were lost since the prompt": {t.Context(), 1, 0},
	} {
		y := &countingCard{tries: c.tries}
		err := (&check{ctx: c.ctx, pin: pin}).verify(y)
		if y.verifies != c.verifies || (err == nil) != (c.verifies == 1) {
			t.Errorf("%s: the PIN was sent %d times, and the error is %v", name, y.verifies, err)
		}
	}
}
