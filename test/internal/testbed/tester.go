//go:build linux

package testbed

import "testing"

// ForTest creates a Bed for a Go test.
func ForTest(t *testing.T) *Bed {
	t.Helper()
	return New(tester{t})
}

// tester adapts a testing.T to T.
type tester struct{ *testing.T }

func (t tester) Log(s string)   { t.Helper(); t.T.Log(s) }
func (t tester) Fatal(s string) { t.Helper(); t.T.Fatal(s) }
func (t tester) Skip(s string)  { t.Helper(); t.T.Skip(s) }
