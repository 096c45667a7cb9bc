//go:build linux

package main

import (
	"bytes"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"hwagent/internal/yubikey/pcsc"
)

// furnishJail brings up the new network's loopback, and hides the machine's USB
// devices.
func furnishJail() error {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return err
	}
	if err := unix.Mount("tmpfs", "/dev/bus/usb", "tmpfs", 0, ""); err != nil && !errors.Is(err, unix.ENOENT) {
		return err
	}
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	loopback, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	loopback.SetUint16(unix.IFF_UP)
	return unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, loopback)
}

// pcscd runs the daemon on the socket in descriptor 3, and then hands out
// connections to its readers through dir/door.
func pcscd(program, dir string, jailed bool) error {
	if jailed {
		if err := furnishJail(); err != nil {
			return err
		}
	}
	// pcscd has no option to move the folder for its PID file. It may not be ours to
	// make, or may be the real pcscd's, so we run a copy that has another path of the
	// same length in it.
	folder, err := os.Open(filepath.Join(dir, "bin"))
	if err != nil {
		return err
	}
	code, err := os.ReadFile(program)
	if err != nil {
		return err
	}
	program = filepath.Join(dir, "bin", fmt.Sprint("pcscd-", os.Getpid()))
	if err := os.WriteFile(program, bytes.ReplaceAll(code, []byte("/run/pcscd"), []byte("/dev/fd/4/")), 0o700); err != nil {
		return err
	}
	args := []string{"-c", `LISTEN_PID=$$ LISTEN_FDS=1 exec "$@"`, "sh", program, "--foreground", "--config", filepath.Join(dir, "readers")}
	if help, _ := exec.Command(program, "--help").CombinedOutput(); strings.Contains(string(help), "--disable-polkit") {
		args = append(args, "--disable-polkit")
	}
	socket := os.NewFile(3, "pcscd.comm")
	cmd := exec.Command("sh", args...)
	cmd.Env = append(os.Environ(), "PCSCLITE_FILTER_IGNORE_READER_NAMES=Yubico Yubi", "PCSCLITE_HP_DROPDIR="+filepath.Join(dir, "readers"))
	cmd.ExtraFiles, cmd.Stdout, cmd.Stderr = []*os.File{socket, folder}, os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		return err
	}
	socket.Close()
	go func() { log.Fatal("pcscd has ended: ", cmd.Wait()) }()
	if err := onlyVirtualReaders(); err != nil {
		return err
	}
	_ = os.Remove(filepath.Join(dir, "door"))
	door, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: filepath.Join(dir, "door")})
	if err != nil {
		return err
	}
	fmt.Println("ready")
	for {
		visitor, err := door.AcceptUnix()
		if err == nil {
			err = passConnection(visitor)
		}
		if err != nil {
			return err
		}
	}
}

func onlyVirtualReaders() error {
	c, err := pcsc.Establish()
	if err != nil {
		return err
	}
	defer c.Release()
	readers, err := c.Readers()
	if slices.ContainsFunc(readers, func(name string) bool { return !strings.Contains(name, "Virtual ") }) {
		return fmt.Errorf("the private pcscd sees a real reader: unplug it (%q)", readers)
	}
	return err
}

func passConnection(visitor *net.UnixConn) error {
	defer visitor.Close()
	var port int
	if _, err := fmt.Fscanln(visitor, &port); err != nil {
		return err
	}
	conn, err := net.DialTCP("tcp", nil, &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: port})
	if err != nil {
		return err
	}
	defer conn.Close()
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	return errors.Join(raw.Control(func(fd uintptr) { _, _, err = visitor.WriteMsgUnix([]byte{0}, unix.UnixRights(int(fd)), nil) }), err)
}
