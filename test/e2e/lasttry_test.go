//go:build linux

package e2e

import (
	"bytes"
	"io"
	"testing"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

func TestSetupSpendsNoLastTryWithoutAWarning(t *testing.T) {
	w := empty(t).blank(virtualkey.Config{ManagementKey: bytes.Repeat([]byte{0xab}, 24)})
	w.card.SetPIN(testbed.PIN, 3)
	w.card.ProtectManagementKey()
	cmd := w.Command("hwagent", "setup", "--policy", "hardware_key")
	keyboard, err := cmd.StdinPipe()
	w.Check(err)
	setup := w.Start(cmd)
	_, err = io.WriteString(keyboard, "\n") // the PIN protects the management key
	w.Check(err)
	setup.Await("PIN of YubiKey")

	w.card.SetPIN(testbed.PIN, 1)
	_, err = io.WriteString(keyboard, "111111\n")
	w.Check(err)
	equal(t, "exit status", setup.Status(), 1)
	w.Has(setup.Output.String(), "was not sent")
	equal(t, "tries", w.card.Tries(), 1)
}
