; What XLA calls: it answers XLA's query for a version, and shares a kernel's blocks among threads.
; The offsets are those of xla/ffi/api/c_api.h at version 0.3, which later versions of XLA accept.
;
; The call's last argument is a table of 64-bit integers, and its last result is scratch space:
;
;   0 the number of blocks        3 bytes of scratch for each thread
;   1 the number of threads       4 for each result, the bytes to back with huge pages
;   2 blocks taken at a time      then the kernel's own sizes
;
; Threads last for one call, so a fork or an exit never finds one.

declare i32 @pthread_create(i64, i64, i64, i64)
declare i32 @pthread_attr_init(i64)
declare i32 @pthread_attr_setstacksize(i64, i64)
declare i32 @pthread_attr_destroy(i64)
declare i32 @pthread_join(i64, i64)
declare i32 @madvise(i64, i64, i32)
declare i32 @fegetenv(i64)
declare i32 @fesetenv(i64)

; kernel, buffers, sizes, table, scratch, the next block, the next thread, the floating-point mode
%Job = type { i64, i64, i64, i64, i64, i64, i64, [16 x i64] }

define internal i64 @word(i64 %address, i64 %index) noinline {
  %start = inttoptr i64 %address to i64*
  %place = getelementptr i64, i64* %start, i64 %index
  %value = load i64, i64* %place
  ret i64 %value
}

define internal void @put32(i64 %address, i64 %bytes, i32 %value) noinline {
  %sum = add i64 %address, %bytes
  %place = inttoptr i64 %sum to i32*
  store i32 %value, i32* %place
  ret void
}

; The data of one of a call frame's arguments or results.
define internal i64 @data(i64 %list, i64 %index) noinline {
  %buffer = call i64 @word(i64 %list, i64 %index)
  %data = call i64 @word(i64 %buffer, i64 3)
  ret i64 %data
}

define internal i64 @work(i64 %address) {
entry:
  %job = inttoptr i64 %address to %Job*
  ; XLA flushes subnormal numbers to zero. Every thread must do as the caller does.
  %mode = add i64 %address, 56
  call i32 @fesetenv(i64 %mode)
  %code = call i64 @word(i64 %address, i64 0)
  %kernel = inttoptr i64 %code to void (i64, i64, i64, i64)*
  %buffers = call i64 @word(i64 %address, i64 1)
  %sizes = call i64 @word(i64 %address, i64 2)
  %table = call i64 @word(i64 %address, i64 3)
  %space = call i64 @word(i64 %address, i64 4)
  %blocks = call i64 @word(i64 %table, i64 0)
  %grain = call i64 @word(i64 %table, i64 2)
  %share = call i64 @word(i64 %table, i64 3)
  %next_block = getelementptr %Job, %Job* %job, i64 0, i32 5
  %next_thread = getelementptr %Job, %Job* %job, i64 0, i32 6
  %thread = atomicrmw add i64* %next_thread, i64 1 monotonic
  %skip = mul i64 %thread, %share
  %scratch = add i64 %space, %skip
  br label %take
take:
  %first = atomicrmw add i64* %next_block, i64 %grain monotonic
  %stop = add i64 %first, %grain
  br label %check
check:
  %block = phi i64 [%first, %take], [%following, %run]
  %exists = icmp ult i64 %block, %blocks
  br i1 %exists, label %run, label %done
run:
  call void %kernel(i64 %buffers, i64 %sizes, i64 %scratch, i64 %block)
  %following = add i64 %block, 1
  %taken = icmp ult i64 %following, %stop
  br i1 %taken, label %check, label %take
done:
  ret i64 0
}

; Works beside this many more threads. If the system has none to give, the rest do their share.
define internal void @work_beside(i64 %job, i64 %others) {
entry:
  %slot = alloca i64
  %room = alloca [16 x i64], align 16
  %alone = icmp eq i64 %others, 0
  br i1 %alone, label %own, label %start
start:
  %place = ptrtoint i64* %slot to i64
  %routine = ptrtoint i64 (i64)* @work to i64
  ; A large kernel spills more than the stack that macOS or musl gives a thread. This is Linux's 8 MB.
  %attributes = ptrtoint [16 x i64]* %room to i64
  call i32 @pthread_attr_init(i64 %attributes)
  call i32 @pthread_attr_setstacksize(i64 %attributes, i64 8388608)
  %error = call i32 @pthread_create(i64 %place, i64 %attributes, i64 %routine, i64 %job)
  call i32 @pthread_attr_destroy(i64 %attributes)
  %started = icmp eq i32 %error, 0
  br i1 %started, label %more, label %own
more:
  %fewer = sub i64 %others, 1
  call void @work_beside(i64 %job, i64 %fewer)
  %thread = load i64, i64* %slot
  call i32 @pthread_join(i64 %thread, i64 0)
  ret void
own:
  call i64 @work(i64 %job)
  ret void
}

; Asks for huge pages, which spare most of the page faults in filling a fresh buffer.
define internal void @advise(i64 %data, i64 %bytes) {
entry:
  %none = icmp eq i64 %bytes, 0
  br i1 %none, label %done, label %ask
ask:
  %past = add i64 %data, 65535
  %start = and i64 %past, -65536
  %end = add i64 %data, %bytes
  %stop = and i64 %end, -65536
  %length = sub i64 %stop, %start
  call i32 @madvise(i64 %start, i64 %length, i32 14)
  br label %done
done:
  ret void
}

define i64 @handle(i64 %frame, i64 %kernel) {
entry:
  %job = alloca %Job, align 16
  %extension = call i64 @word(i64 %frame, i64 1)
  %plain = icmp eq i64 %extension, 0
  br i1 %plain, label %execute, label %extended
extended:
  %padded = call i64 @word(i64 %extension, i64 1)
  %type = trunc i64 %padded to i32
  %asks = icmp eq i32 %type, 1
  br i1 %asks, label %version, label %execute
version:
  %metadata = call i64 @word(i64 %extension, i64 3)
  call void @put32(i64 %metadata, i64 24, i32 0)
  call void @put32(i64 %metadata, i64 28, i32 3)
  call void @put32(i64 %metadata, i64 32, i32 0)
  ret i64 0
execute:
  %argument_count = call i64 @word(i64 %frame, i64 7)
  %arguments = call i64 @word(i64 %frame, i64 9)
  %result_count = call i64 @word(i64 %frame, i64 12)
  %results = call i64 @word(i64 %frame, i64 14)
  %inputs = sub i64 %argument_count, 1
  %table = call i64 @data(i64 %arguments, i64 %inputs)
  %count = add i64 %inputs, %result_count
  %list = alloca i64, i64 %count
  br label %each
each:
  %i = phi i64 [0, %execute], [%next, %listed]
  %is_input = icmp ult i64 %i, %inputs
  br i1 %is_input, label %input, label %output
input:
  %read = call i64 @data(i64 %arguments, i64 %i)
  br label %listed
output:
  %j = sub i64 %i, %inputs
  %written = call i64 @data(i64 %results, i64 %j)
  %entry_of_j = add i64 %j, 4
  %huge = call i64 @word(i64 %table, i64 %entry_of_j)
  call void @advise(i64 %written, i64 %huge)
  br label %listed
listed:
  %data = phi i64 [%read, %input], [%written, %output]
  %place = getelementptr i64, i64* %list, i64 %i
  store i64 %data, i64* %place
  %next = add i64 %i, 1
  %unfinished = icmp ult i64 %next, %count
  br i1 %unfinished, label %each, label %run
run:
  %buffers = ptrtoint i64* %list to i64
  %words = add i64 %result_count, 4
  %bytes = mul i64 %words, 8
  %sizes = add i64 %table, %bytes
  %with_kernel = insertvalue %Job zeroinitializer, i64 %kernel, 0
  %with_buffers = insertvalue %Job %with_kernel, i64 %buffers, 1
  %with_sizes = insertvalue %Job %with_buffers, i64 %sizes, 2
  %with_table = insertvalue %Job %with_sizes, i64 %table, 3
  %filled = insertvalue %Job %with_table, i64 %data, 4
  store %Job %filled, %Job* %job
  %address = ptrtoint %Job* %job to i64
  %mode = add i64 %address, 56
  call i32 @fegetenv(i64 %mode)
  %threads = call i64 @word(i64 %table, i64 1)
  %others = sub i64 %threads, 1
  call void @work_beside(i64 %address, i64 %others)
  ret i64 0
}
