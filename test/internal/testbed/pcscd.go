//go:build linux

package testbed

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"syscall"
	"time"

	"hwagent/test/internal/virtualkey"
)

// These constants index the readers. The first two have "YubiKey" in their names, as a YubiKey on USB does.
const (
	USB1 = iota
	USB2
	NFC1
	NFC2
)

// ReaderNames are the names that PC/SC reports. ykcs11 only looks at readers with "Yubico" in their name.
var ReaderNames = [...]string{"Yubico Virtual YubiKey 00 00", "Yubico Virtual YubiKey 00 01", "Virtual NFC 00 00", "Virtual NFC 00 01"}

// PCSC is a private pcscd with four vpcd readers.
type PCSC struct {
	bed     *Bed
	daemon  *Process
	port    int
	plugged [len(ReaderNames)]*virtualkey.Card
}

// isolate makes cmd run as root in new namespaces.
func isolate(cmd *exec.Cmd, namespaces uintptr) {
	cmd.SysProcAttr.Cloneflags = namespaces
	if os.Geteuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
}

// Inspectable sets up cmd so that the test can read its memory and /proc files, even if it makes itself non-dumpable.
func (b *Bed) Inspectable(cmd *exec.Cmd) *exec.Cmd {
	b.Helper()
	if os.Geteuid() != 0 {
		b.SkipWithout(b.canIsolate(), "root or a user namespace, to inspect the agent")
		isolate(cmd, 0)
	}
	return cmd
}

const pcscdNamespaces = syscall.CLONE_NEWNET | syscall.CLONE_NEWNS

var isolation struct {
	once  sync.Once
	works bool
}

// canIsolate reports whether namespaces can be created. vpcd listens on every interface, so pcscd runs in its own
// network namespace where that is possible.
func (b *Bed) canIsolate() bool {
	isolation.once.Do(func() {
		cmd := b.Command(b.Built(standin), "try-namespaces")
		isolate(cmd, pcscdNamespaces)
		if isolation.works = cmd.Run() == nil; !isolation.works {
			b.Log("note: cannot create a network namespace, so the virtual readers listen on all interfaces during this run")
		}
	})
	return isolation.works
}

// Start runs pcscd, and plugs in the cards that were in it when it stopped.
func (p *PCSC) Start() {
	b := p.bed
	b.Helper()
	driver := Find("/usr/lib/pcsc/drivers/serial/libifdvpcd.so")
	b.Need(driver != "", "vsmartcard-vpcd")
	code, err := os.ReadFile(driver)
	b.Check(err)
	p.port = freePorts(len(ReaderNames))
	config := ""
	for i, name := range []string{"Yubico Virtual YubiKey", "Virtual NFC"} {
		// Each device needs its own copy of the driver, which keeps its two slots in global variables.
		library := b.Path(fmt.Sprintf("vpcd%d.so", i))
		b.Write(library, code)
		config += fmt.Sprintf("FRIENDLYNAME %q\nDEVICENAME /dev/null:%d\nLIBPATH %s\nCHANNELID %[2]d\n\n", name, p.port+2*i, library)
	}
	b.Write(b.Path("readers/vpcd"), []byte(config))

	l, err := net.Listen("unix", b.Path("pcscd.comm"))
	b.Check(err)
	cmd := b.Command(b.Built(standin), "pcscd", b.Tool("pcscd"), b.Dir, strconv.FormatBool(b.canIsolate()))
	if l, ok := l.(*net.UnixListener); ok {
		l.SetUnlinkOnClose(false)
		socket, err := l.File()
		b.Check(err)
		defer socket.Close()
		cmd.ExtraFiles = []*os.File{socket}
	}
	defer l.Close()
	if b.canIsolate() {
		isolate(cmd, pcscdNamespaces)
	}
	p.daemon = b.Start(cmd)
	p.daemon.Await("ready")
	for reader, card := range p.plugged {
		if card != nil {
			p.Plug(reader, card)
		}
	}
}

// freePorts returns the first of n consecutive free ports. They are below the kernel's ephemeral range.
func freePorts(n int) int {
	for {
		first := 10000 + n*rand.IntN(20000/n)
		free := 0
		for ; free < n; free++ {
			l, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", first+free))
			if err != nil {
				break
			}
			l.Close()
		}
		if free == n {
			return first
		}
	}
}

// Stop kills pcscd, which cuts the cards' power.
func (p *PCSC) Stop() {
	p.daemon.Kill()
	p.daemon = nil
	p.bed.Check(os.Remove(p.bed.Path("pcscd.comm")))
	for _, card := range p.plugged {
		if card != nil {
			card.Unplug()
		}
	}
}

// Plug inserts a card, and waits until pcscd reports it. It starts pcscd if needed.
func (p *PCSC) Plug(reader int, card *virtualkey.Card) {
	b := p.bed
	b.Helper()
	if p.daemon == nil {
		p.Start()
	}
	p.plugged[reader] = card
	b.Cleanup(card.Unplug)
	select {
	case <-card.Plug(p.dial(p.port + reader)):
	case <-time.After(Timeout):
		b.Fatal("pcscd does not see the card:\n" + p.daemon.Output.String())
	}
	b.Run(b.Built(standin), "await", ReaderNames[reader], "present")
}

// Unplug pulls a card out, and waits until pcscd has noticed.
func (p *PCSC) Unplug(reader int) {
	p.bed.Helper()
	p.plugged[reader].Unplug()
	p.plugged[reader] = nil
	p.bed.Run(p.bed.Built(standin), "await", ReaderNames[reader], "empty")
}

// dial connects to a vpcd port. The stand-in makes the connection inside pcscd's network namespace, and passes the
// descriptor back over a Unix socket.
func (p *PCSC) dial(port int) *net.TCPConn {
	b := p.bed
	b.Helper()
	broker, err := net.DialUnix("unix", nil, &net.UnixAddr{Net: "unix", Name: b.Path("broker.sock")})
	b.Check(err)
	defer broker.Close()
	fmt.Fprintln(broker, port)
	control := make([]byte, syscall.CmsgSpace(4))
	_, n, _, _, err := broker.ReadMsgUnix(make([]byte, 1), control)
	messages, _ := syscall.ParseSocketControlMessage(control[:n])
	if len(messages) != 1 {
		b.Fatal(fmt.Sprintf("cannot reach vpcd: %v\n%s", err, &p.daemon.Output))
	}
	fds, err := syscall.ParseUnixRights(&messages[0])
	b.Check(err)
	file := os.NewFile(uintptr(fds[0]), "vpcd")
	defer file.Close()
	conn, err := net.FileConn(file)
	b.Check(err)
	tcp, _ := conn.(*net.TCPConn)
	return tcp
}

// Standin returns a command that runs test/cmd/standin, which simulates other programs.
func (b *Bed) Standin(args ...string) *exec.Cmd { return b.Command(b.Built(standin), args...) }

// StandinNamed copies the stand-in to bin/name, so that its process has that name. It returns the copy's path.
func (b *Bed) StandinNamed(name string) string {
	b.Helper()
	b.Run("cp", b.Built(standin), b.Path("bin/"+name))
	return b.Path("bin/" + name)
}

// Hold starts a process that holds a card exclusively until it is killed.
func (p *PCSC) Hold(reader int) *Process {
	p.bed.Helper()
	holder := p.bed.Start(p.bed.Standin("hold", ReaderNames[reader]))
	holder.Await("holding")
	return holder
}

// OpensLikeTsh reports whether a card can be opened the way `tsh login` opens it: exclusively, with retries for one
// second.
func (p *PCSC) OpensLikeTsh(reader int) bool {
	p.bed.Helper()
	return p.bed.Start(p.bed.Standin("open", ReaderNames[reader])).Status() == 0
}
