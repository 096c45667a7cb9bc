//go:build unix

package peer

import (
	"errors"
	"net"
	"os"
	"syscall"
)

func credentials(c net.Conn) (Process, error) {
	socket, ok := c.(syscall.Conn)
	if !ok {
		return Process{}, errors.New("not a Unix socket")
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return Process{}, err
	}
	var pid, uid int
	var credErr error
	err = raw.Control(func(fd uintptr) { pid, uid, credErr = socketCredentials(int(fd)) })
	if err != nil || credErr != nil {
		return Process{}, errors.Join(err, credErr)
	}
	return Process{PID: pid, Trusted: uid == os.Geteuid() || uid == 0}, nil
}

// ParentOf returns the id of a process's parent, or 0.
func ParentOf(pid int) int {
	job, _ := JobOf(pid)
	return job.Parent
}
