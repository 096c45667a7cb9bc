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

// setUpNamespaces brings up loopback in the new network namespace, and hides the machine's USB devices in
// the new mount namespace.
func setUpNamespaces() error {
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

// pcscd runs the daemon on the socket in descriptor 3. It then hands out connections to the virtual
// readers through the socket dir/door, because their ports may be in another network namespace.
func pcscd(program, dir string, jailed bool) error {
	if jailed {
		if err := setUpNamespaces(); err != nil {
			return err
		}
	}
	// pcscd has no option to move the folder for its PID file. That folder may not be writable, or may
	// belong to the real pcscd. So this runs a copy of the program in which the path is replaced by
	// another of the same length.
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
	if err := checkReadersAreVirtual(); err != nil {
		return err
	}
	_ = os.Remove(filepath.Join(dir, "broker.sock"))
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: filepath.Join(dir, "broker.sock")})
	if err != nil {
		return err
	}
	fmt.Println("ready")
	for {
		client, err := listener.AcceptUnix()
		if err == nil {
			err = passReaderConn(client)
		}
		if err != nil {
			return err
		}
	}
}

func checkReadersAreVirtual() error {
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

// passReaderConn reads a port from client, connects to that port, and sends client the descriptor.
func passReaderConn(client *net.UnixConn) error {
	defer client.Close()
	var port int
	if _, err := fmt.Fscanln(client, &port); err != nil {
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
	controlErr := raw.Control(func(fd uintptr) {
		_, _, err = client.WriteMsgUnix([]byte{0}, unix.UnixRights(int(fd)), nil)
	})
	return errors.Join(controlErr, err)
}
