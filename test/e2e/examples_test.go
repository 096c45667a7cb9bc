//go:build linux

package e2e

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"encoding/hex"
	"go/doc"
	"go/format"
	"go/parser"
	"go/token"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// Four of the public packages' examples use the machine's card or tsh home, so `go test`
// only compiles them. Here they run, as the programs that the documentation shows.

// example builds a package's example, and returns the program's path.
func (w *world) example(folder string) string {
	w.t.Helper()
	positions := token.NewFileSet()
	file, err := parser.ParseFile(positions, filepath.Join(testbed.Root(), folder, "example_test.go"), nil, parser.ParseComments)
	w.Check(err)
	var source bytes.Buffer
	w.Check(format.Node(&source, positions, doc.Examples(file)[0].Play))
	w.Write(w.Path("example.go"), source.Bytes())

	build := exec.CommandContext(w.t.Context(), "go", "build", "-o", w.Path("bin/example"), w.Path("example.go"))
	build.Dir = testbed.Root()
	if output, err := build.CombinedOutput(); err != nil {
		w.t.Fatalf("%v:\n%s", err, output)
	}
	return w.Path("bin/example")
}

func TestCertsExample(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	w.Has(w.Run(w.example("certs")), `"alice@example.com" at "example.com": valid for`, "slot 9e of YubiKey 12345678")
}

func TestPivagentExample(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	screen := w.inTerminal(w.Command(w.example("pivagent")))
	screen.answer("\nPIN: ", testbed.PIN)
	screen.await("signature: ")
	equal(t, "exit status", screen.Status(), 0)
	w.Eventually("the signature is shown", func() bool {
		_, printed, _ := strings.Cut(screen.shown.String(), "signature: ")
		signature, _ := hex.DecodeString(strings.TrimSpace(printed))
		digest := sha256.Sum256([]byte("release 1.2.3"))
		return verifies(w.key.Public(), digest[:], signature, crypto.SHA256)
	})
}

func TestRPCExample(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{PIN: virtualkey.PINNever})
	server := w.Start(w.Command(w.example("pivagent/rpc")))
	server.Await("signing for tsh")
	w.Check(w.Tsh(w.key, 0).WarmupHardwareKey(t.Context()))
	w.Check(server.Process.Signal(os.Interrupt))
	equal(t, "exit status", server.Status(), 0)
	equal(t, "the agent folder still exists", exists(w.AgentDir), false)
}

func TestSSHAgentExample(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{PIN: virtualkey.PINNever})
	login := append([]string{"ssh"}, w.StartSSHD("node1").Args("echo in")...)
	w.Has(w.Run(w.example("sshagent"), login...), "in\n")
}
