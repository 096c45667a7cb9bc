//go:build linux

package e2e

import "testing"

func TestShortSoak(t *testing.T) {
	result := newWorld(t).Soak(1500, 6)
	if problems := result.Problems(); problems != nil || result.Signed < 1500 || result.Late.Goroutines < 5 || result.Late.PCSCClients != 1 {
		t.Errorf("%v in %+v", problems, result)
	}
}
