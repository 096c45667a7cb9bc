//go:build linux

package e2e

import (
	"path/filepath"
	"testing"
	"time"

	"hwagent/test/internal/virtualkey"
)

// These tests are about what a login that ssh starts has to put up with, and what it leaves behind.

var withoutPIN = virtualkey.Key{PIN: virtualkey.PINNever}

func TestALoginThatIsFiledUnderALeafOpensTheRoot(t *testing.T) {
	w, cluster := expired(t, withoutPIN)
	cluster.Login("edge", -time.Minute) // as after `tsh login edge`, the day before
	w.Has(w.Run(w.Path("bin/reach")), "arrived")
	report, codes := w.explain(0, "node.example.com")
	equal(t, "the certificate", filepath.Base(report.Host.Certificate.Path), "edge-cert.pub")
	equal(t, "the findings", codes, "")
}
