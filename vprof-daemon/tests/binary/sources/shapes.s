# Code whose probe points are known. A label that ends in _point marks one.
	.intel_syntax noprefix
	.macro function name
	.globl \name
	.type \name, @function
\name:
	.endm
	.macro end name
	.size \name, . - \name
	.endm
	# An object symbol, which does not split its function.
	.macro mark name
	.type \name, @object
\name:
	.endm
	.text

function leaf
	ret
end leaf

function next_branch
	call leaf
	sub rsp, 24
	test eax, eax
mark next_branch_point
	je 1f
	inc eax
1:	ret
end next_branch

function then_return
	call leaf
	add rsp, 8
mark then_return_point
	ret
end then_return

function then_indirect
	call leaf
	mov rdi, rax
mark then_indirect_point
	call rbx
	ret
end then_indirect

function before_loop
	call leaf
mark before_loop_point
	xor eax, eax
1:	dec edi
	jne 1b
	ret
end before_loop

function inside_loop
	jmp 2f
1:	call leaf
	xor eax, eax
2:	dec edi
mark inside_loop_point
	jne 1b
	ret
end inside_loop

function before_inner_loop
1:	call leaf
mark before_inner_loop_point
	xor eax, eax
2:	dec edi
	jne 2b
	dec esi
	jne 1b
	ret
end before_inner_loop

function before_slow
	call leaf
	lock inc dword ptr [rbx]
	vzeroupper
mark before_slow_point
	mov ecx, 1000
	rep stosb
	jmp leaf
end before_slow

function before_alloca
	call leaf
mark before_alloca_point
	sub rsp, rax
	jmp leaf
end before_alloca

function result_lost
	call leaf
mark result_lost_point
	xor eax, eax
	jmp leaf
end result_lost

function then_trap
	call leaf
	ud2
end then_trap

function falls_off
	call leaf
end falls_off

function unprobeable
	notrack call rax
	.byte 0x66, 0x66, 0x48
	call leaf
	ret
end unprobeable

function tail_if
	test edi, edi
	jne leaf
	ret
end tail_if

function late_push
	endbr64
	sub rsp, 40
	mov edi, 1
mark late_push_point
	push r12
	ud2
end late_push

function starts_looping
	xor eax, eax
1:	dec edi
	jne 1b
	ret
end starts_looping

function switches_stack
	mov rsp, [rdi]
	ret
end switches_stack

function calls_switcher
	call switches_stack
	ret
end calls_switcher

function enters_kernel
	syscall
	ret
end enters_kernel

function has_table
	lea rax, [rip + 1f]
	ret
1:	.byte 0xe8, 0, 0, 0, 0, 0x55, 0xc3
end has_table

function gives_up
	call leaf
	jmp checks.cold
end gives_up

function checks
	test edi, edi
	js checks.cold
	ret
end checks

function checks.cold
	call enters_kernel
	ud2
end checks.cold

function main
	ret
end main

	.section .note.GNU-stack, "", @progbits
