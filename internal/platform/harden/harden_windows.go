package harden

import "golang.org/x/sys/windows"

// denyDebuggers leaves other programs only the rights to wait for this process, to query its name and to
// terminate it (0x101001). The entry for OW removes the owner's implicit right to change the ACL.
func denyDebuggers() error {
	sd, err := windows.SecurityDescriptorFromString("D:P(A;;GA;;;SY)(A;;0x101001;;;WD)(A;;RC;;;OW)")
	if err != nil {
		return err
	}
	dacl, _, err := sd.DACL()
	if err != nil {
		return err
	}
	return windows.SetSecurityInfo(windows.CurrentProcess(), windows.SE_KERNEL_OBJECT,
		windows.DACL_SECURITY_INFORMATION|windows.PROTECTED_DACL_SECURITY_INFORMATION, nil, nil, dacl, nil)
}
