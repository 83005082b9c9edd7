mod fixture;
mod invalid;
mod model;
mod rules;
mod settings;
