//go:build linux

package testbed

import "testing"

// ForTest is New for a Go test.
func ForTest(t *testing.T) *Bed {
	t.Helper()
	return New(tester{t})
}

type tester struct{ *testing.T }

func (t tester) Log(s string)   { t.Helper(); t.T.Log(s) }
func (t tester) Fatal(s string) { t.Helper(); t.T.Fatal(s) }
func (t tester) Skip(s string)  { t.Helper(); t.T.Skip(s) }
