//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// A scriptTester reports the testbed's failures to a testscript script, which runs as a subtest.
type scriptTester struct {
	testbed.T
	script *testscript.TestScript
}

func (s scriptTester) Fatal(message string) { s.script.Fatalf("%s", message) }
func (s scriptTester) Skip(message string)  { s.Fatal(message) }

// redirectFailures makes the world's failures fail script, until restore is called.
func (w *world) redirectFailures(script *testscript.TestScript) (restore func()) {
	before := w.T
	w.T = scriptTester{before, script}
	return func() { w.T = before }
}

// TestTranscripts runs testdata/*.txtar. In a script, `card` plugs in a YubiKey
// with a login, and `serve` starts the agent. $BED is the world's folder.
func TestTranscripts(t *testing.T) {
	scripts, _ := filepath.Glob("testdata/*.txtar")
	equal(t, "there are scripts", len(scripts) > 0, true)
	for _, script := range scripts {
		t.Run(filepath.Base(script), func(t *testing.T) {
			w := newWorld(t)
			w.Check(os.Symlink(w.Program, w.Path("bin/hwagent")))
			testscript.Run(t, testscript.Params{
				Files: []string{script},
				Setup: func(env *testscript.Env) error {
					env.Vars = append(append(env.Vars, w.Env...), "BED="+w.Dir, "PATH="+w.Path("bin")+":"+os.Getenv("PATH"), "PIN="+testbed.PIN)
					return nil
				},
				Cmds: map[string]func(*testscript.TestScript, bool, []string){
					"card": func(ts *testscript.TestScript, _ bool, _ []string) {
						defer w.redirectFailures(ts)()
						w.card = w.NewCard(testbed.USB1, virtualkey.Config{})
						w.Login(w.NewKey(w.card, 0x9d, virtualkey.Key{Touch: virtualkey.TouchCached}), testbed.Login{TTL: ttl})
						w.NewKey(w.card, 0x9a, virtualkey.Key{PIN: virtualkey.PINNever, Signer: virtualkey.NewSigner(virtualkey.P384)})
						w.card.SetCertificate(0x9a, nil, false)
					},
					"serve": func(ts *testscript.TestScript, _ bool, args []string) {
						defer w.redirectFailures(ts)()
						w.serve(args...)
					},
					// exits STATUS ARGS... runs hwagent, and checks its exact exit status.
					"exits": func(ts *testscript.TestScript, _ bool, args []string) {
						status := "0"
						if err := ts.Exec("hwagent", args[1:]...); err != nil {
							status = strings.TrimPrefix(err.Error(), "exit status ")
						}
						if status != args[0] {
							ts.Fatalf("exit status %s, want %s", status, args[0])
						}
					},
				},
			})
		})
	}
}
