//go:build linux && platforms

package platforms

import (
	"crypto"
	"encoding/hex"
	"fmt"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// usbReader is the first of the two readers that vpcd creates. ykman must be told which one to use.
const usbReader = "Yubico YubiKey CCID 00 00"

// startSystemPCSC runs pcscd on its usual socket, with a card in a reader that has the name of a YubiKey
// over USB. ykman looks for that name, which the testbed's pcscd hides.
func (w *fixture) startSystemPCSC(config virtualkey.Config, flags ...string) *virtualkey.Card {
	const port = 35963
	w.Env = append(w.Env, "PCSCLITE_CSOCK_NAME=/run/pcscd/pcscd.comm")
	w.Write("/etc/reader.conf.d/vpcd", fmt.Appendf(nil, "FRIENDLYNAME \"Yubico YubiKey CCID\"\nDEVICENAME /dev/null:%d\nCHANNELID %[1]d\nLIBPATH %s\n",
		port, testbed.Find("/usr/lib/pcsc/drivers/serial/libifdvpcd.so")))
	w.Check(os.RemoveAll("/run/pcscd"))
	w.Start(w.Command("pcscd", append(flags, "--foreground")...))
	var reader *net.TCPConn
	w.Eventually("vpcd listens", func() bool {
		reader, _ = net.DialTCP("tcp", nil, &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: port})
		return reader != nil
	})
	config.Serial, config.PIN = testbed.Serial, testbed.PIN
	card := virtualkey.New(config)
	card.Plug(reader)
	w.Cleanup(card.Unplug)
	w.AwaitSocket("/run/pcscd/pcscd.comm")
	w.expectExit(w.Start(w.Standin("await", usbReader, "present")), 0)
	return card
}

// This test uses the real system bus and polkit, and a user who has no seat.
func TestDebianPolkitRefusesUntilDoctorsFix(t *testing.T) {
	w := newFixture(t)
	w.Env = []string{"PATH=" + os.Getenv("PATH")}
	for _, user := range []string{"carol", "dave"} {
		w.Run("useradd", "--create-home", user)
	}
	w.Write("/etc/sudoers.d/carol", []byte("carol ALL=(ALL) NOPASSWD: ALL\n"))
	w.Check(os.MkdirAll("/run/dbus", 0o755))
	w.Start(w.Command("dbus-daemon", "--system", "--nofork", "--nopidfile"))
	w.AwaitSocket("/run/dbus/system_bus_socket")
	w.Start(w.Command("/usr/lib/polkit-1/polkitd")).Await("Acquired the name")
	card := w.startSystemPCSC(virtualkey.Config{})
	key := w.NewKey(card, 0x9a, virtualkey.Key{PIN: virtualkey.PINNever})

	as := func(user, script string) *testbed.Process {
		cmd := w.Command("runuser", "--login", user, "--command", script)
		cmd.Dir = "/"
		return w.Start(cmd)
	}
	refusalFix := func(user string) string {
		return w.doctorFixes(w.expectExit(as(user, w.Program+" doctor --json"), 1))["pcscd-refused"]
	}
	w.SSHSocket = "/home/carol/agent.sock"
	as("carol", "exec "+w.Program+" serve --ssh-socket "+w.SSHSocket).Await("msg=ready")
	if err := testbed.SignSSH(w.SSH(), key.SSH()); err == nil || len(card.Log()) > 0 {
		t.Fatal("polkit let the agent reach the card")
	}
	fix := refusalFix("carol")
	w.Has(fix, "polkit")
	w.expectExit(as("carol", fix), 0)
	w.Eventually("polkit admits the user", func() bool { return refusalFix("carol") == "" })
	client := w.SSH()
	w.Eventually("the agent signs, without a restart", func() bool { return testbed.SignSSH(client, key.SSH()) == nil })
	if refusalFix("dave") == "" {
		t.Fatal("the fix admits other users too")
	}
}

// The commands are those of Teleport's guide, for a card with its own management key.
func TestDebianSlotMadeByYkman(t *testing.T) {
	w := newFixture(t)
	managementKey := []byte("twenty-four secret bytes")
	card := w.startSystemPCSC(virtualkey.Config{ManagementKey: managementKey}, "--disable-polkit")
	ykman := func(answers, command string) {
		cmd := w.Command("ykman", append([]string{"--reader", usbReader}, strings.Fields(command)...)...)
		cmd.Stdin = strings.NewReader(hex.EncodeToString(managementKey) + "\n" + answers)
		w.expectExit(w.Start(cmd), 0)
	}
	ykman("", "piv keys generate -a ECCP256 9d --touch-policy=cached --pin-policy=once pub.pem")
	slot := testbed.Slot{Card: card, ID: 0x9d, Key: card.Key(0x9d)}
	w.Login(slot, testbed.Login{TTL: time.Minute})
	w.Serve()
	if err := testbed.SignSSH(w.SSH(), slot.SSH()); err == nil {
		t.Fatal("a slot without the marker has signed")
	}

	ykman(testbed.PIN+"\n", "piv certificates generate 9d -s O=teleport pub.pem")
	w.Has(w.Run("hwagent", "doctor"), "Nothing is broken")
	w.Has(w.Run("hwagent", "status"), "9d", "touch cached")
	w.Has(w.Run("ssh", w.StartSSHD("node1").Args("echo in")...), "in\n")
	_, err := w.Tsh(slot, time.Minute).Sign(nil, make([]byte, 32), crypto.SHA256)
	w.Check(err)
	if dialogs := w.User.Dialogs(); len(dialogs) != 1 {
		t.Fatalf("want one prompt, got %+v", dialogs)
	}
}
