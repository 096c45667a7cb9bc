//go:build linux

package e2e

import (
	"os"
	"testing"

	"hwagent/test/internal/virtualkey"
)

// exitsBeforeCtrlC is a script that exits with an error before its parent receives SIGINT. Ctrl-C signals both
// processes at once, and a busy machine can run them in this order.
const exitsBeforeCtrlC = `(while kill -0 $$; do :; done; kill -INT $PPID) >/dev/null 2>&1 & exit 1`

// replaceTsh replaces the stand-in tsh with a shell script.
func (w *world) replaceTsh(script string) {
	w.t.Helper()
	w.Check(os.Remove(w.Path("bin/tsh"))) // This is a link to the binary that all tests share.
	w.Script("tsh", script)
}

func TestLoginIsCancelledEvenIfTshExitsFirst(t *testing.T) {
	w, _ := withExpiredLogin(t, virtualkey.Key{})
	w.replaceTsh(exitsBeforeCtrlC)
	s := w.scriptInTerminal("reach; echo status $?")
	s.Await("status 255")
	w.Has(s.Shown.String(), "the login was cancelled")
}

// A tsh that started after Ctrl-C would never receive the signal, and could ask for the PIN at the shell's prompt.
func TestNoTshStartsAfterCtrlC(t *testing.T) {
	const hangs = `echo looking >/dev/tty; exec sleep 100`
	// A Match exec runs three times: for hwagent route, for ssh itself, and for hwagent proxy. Only the third run hangs.
	const thirdRun = `if mkdir first 2>/dev/null || mkdir second 2>/dev/null; then exit 0; fi; `
	for name, c := range map[string]struct {
		keyword, script string
		messages        []string
	}{
		"in a Match exec":        {"Match exec", thirdRun + hangs, []string{"hwagent: the connection was cancelled"}},
		"in a KnownHostsCommand": {"KnownHostsCommand", hangs, nil},
	} {
		t.Run(name, func(t *testing.T) {
			w, cluster := withExpiredLogin(t, virtualkey.Key{})
			cluster.Login("", 0)
			w.replaceTsh("echo tsh has started >&2")
			w.addToConfig(c.keyword + " " + w.Script("look", c.script) + "\n")
			// cat exits once ssh and its ProxyCommand have exited.
			s := w.scriptInTerminal("trap : INT; reach 2>&1 | (trap '' INT; cat); echo all done")
			s.Await("looking")
			s.Press("\x03")
			s.Await("all done")
			w.Lacks(s.Shown.String(), "tsh has started")
			w.Lacks(s.Shown.String(), "ignoring your SSH configuration")
			w.Has(s.Shown.String(), c.messages...)
		})
	}
}
