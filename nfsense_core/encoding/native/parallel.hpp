// Threads that live for one call. Nothing idles, nothing is shared between callers, and a fork loses nothing.
#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "kernels.hpp"

namespace nfsense {

// Calls work(task, worker) for every task below `tasks`, in any order, with worker < threads.
template <class Work>
void parallel_for(Index tasks, Index threads, Work work) {
    std::atomic<Index> next{0};
    std::exception_ptr failure;
    std::once_flag failed;
    auto drain = [&](Index worker) {
        try {
            for (Index task; (task = next++) < tasks;) work(task, worker);
        } catch (...) {
            std::call_once(failed, [&] { failure = std::current_exception(); });
            next = tasks;
        }
    };
    std::vector<std::thread> helpers;
    threads = std::clamp<Index>(tasks, 1, std::max<Index>(threads, 1));
    helpers.reserve(threads);
    try {
        for (Index worker = 1; worker < threads; ++worker) helpers.emplace_back(drain, worker);
    } catch (const std::system_error&) {
        // The system grants no more threads; those that run take over the work.
    }
    drain(0);
    for (std::thread& helper : helpers) helper.join();
    if (failure) std::rethrow_exception(failure);
}

}  // namespace nfsense
