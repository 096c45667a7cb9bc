package peer

import (
	"errors"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/windows"
)

func credentials(c net.Conn) (Process, error) {
	pid, err := peerPID(c)
	if err != nil {
		return Process{}, err
	}
	p := Process{PID: int(pid)}
	process, err := windows.OpenProcess(windows.PROCESS_QUERY_LIMITED_INFORMATION, false, pid)
	if err != nil {
		return p, nil // A process that cannot be inspected is not trusted.
	}
	defer windows.CloseHandle(process)
	var token windows.Token
	if windows.OpenProcessToken(process, windows.TOKEN_QUERY, &token) != nil {
		return p, nil
	}
	defer token.Close()
	peerUser, err := token.GetTokenUser()
	if err != nil {
		return Process{}, err
	}
	currentUser, err := windows.GetCurrentProcessToken().GetTokenUser()
	if err != nil {
		return Process{}, err
	}
	p.Trusted = peerUser.User.Sid.Equals(currentUser.User.Sid) || peerUser.User.Sid.IsWellKnown(windows.WinLocalSystemSid)
	return p, nil
}

func peerPID(c net.Conn) (pid uint32, err error) {
	switch c := c.(type) {
	case interface{ Fd() uintptr }: // a named pipe, at either end
		err = windows.GetNamedPipeClientProcessId(windows.Handle(c.Fd()), &pid)
		if err == nil && int(pid) == os.Getpid() {
			err = windows.GetNamedPipeServerProcessId(windows.Handle(c.Fd()), &pid)
		}
		return pid, err
	case syscall.Conn:
		raw, rawErr := c.SyscallConn()
		if rawErr != nil {
			return 0, rawErr
		}
		rawErr = raw.Control(func(fd uintptr) {
			const getPeerPID = 0x58000100 // SIO_AF_UNIX_GETPEERPID
			var n uint32
			err = windows.WSAIoctl(windows.Handle(fd), getPeerPID, nil, 0, (*byte)(unsafe.Pointer(&pid)), 4, &n, nil, 0)
		})
		return pid, errors.Join(err, rawErr)
	}
	return 0, errors.New("neither a named pipe nor a Unix socket")
}

func namesAndArgs(pid int) (names, args []string) {
	process, err := windows.OpenProcess(windows.PROCESS_QUERY_LIMITED_INFORMATION, false, uint32(pid))
	if err != nil {
		return nil, nil
	}
	defer windows.CloseHandle(process)
	exe := make([]uint16, windows.MAX_LONG_PATH)
	if n := uint32(len(exe)); windows.QueryFullProcessImageName(process, 0, &exe[0], &n) == nil {
		names = append(names, windows.UTF16ToString(exe[:n]))
	}
	var line struct {
		header windows.NTUnicodeString
		_      [32 << 10]uint16 // the buffer that header points to
	}
	if windows.NtQueryInformationProcess(process, windows.ProcessCommandLineInformation,
		unsafe.Pointer(&line), uint32(unsafe.Sizeof(line)), nil) == nil && line.header.Buffer != nil {
		args, _ = windows.DecomposeCommandLine(line.header.String())
	}
	return names, args
}

func allPIDs() (pids []int) {
	all, size := make([]uint32, 16<<10), uint32(0)
	_ = windows.EnumProcesses(all, &size)
	for _, pid := range all[:size/4] {
		pids = append(pids, int(pid))
	}
	return pids
}

// ParentOf returns the ID of the process that started pid, or 0. That process may have exited since.
func ParentOf(pid int) int {
	process, err := windows.OpenProcess(windows.PROCESS_QUERY_LIMITED_INFORMATION, false, uint32(pid))
	if err != nil {
		return 0
	}
	defer windows.CloseHandle(process)
	var info windows.PROCESS_BASIC_INFORMATION
	if windows.NtQueryInformationProcess(process, windows.ProcessBasicInformation,
		unsafe.Pointer(&info), uint32(unsafe.Sizeof(info)), nil) != nil {
		return 0
	}
	return int(info.InheritedFromUniqueProcessId)
}

// Environ returns nil, because Windows has no API for reading another process's environment.
func Environ(int) []string { return nil }

// JobOf always reports false, because Windows has no job control.
func JobOf(int) (Job, bool) { return Job{}, false }

func startTime(pid int) int64 {
	process, err := windows.OpenProcess(windows.PROCESS_QUERY_LIMITED_INFORMATION, false, uint32(pid))
	if err != nil {
		return 0
	}
	defer windows.CloseHandle(process)
	var created, exited, kernel, user windows.Filetime
	_ = windows.GetProcessTimes(process, &created, &exited, &kernel, &user)
	return created.Nanoseconds()
}
